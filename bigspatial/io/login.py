"""Which credential a web server may have. It is settled afresh at each hop of a redirect.

A data centre of NASA Earthdata takes a token, or else redirects to the login, which takes a
password and redirects back. The centre then sets a cookie, and often redirects to a signed URL on a
third host, which must get neither. So each credential goes only where it belongs:

``machine HOST login NAME password PASSWORD`` in ``~/.netrc``, or in the file ``NETRC`` names
    To that host, over HTTPS or loopback, also when a redirect leads there. Earthdata Login is
    ``urs.earthdata.nasa.gov``. A ``default`` entry is ignored.
``EARTHDATA_USERNAME`` and ``EARTHDATA_PASSWORD``
    To Earthdata Login.
``EARTHDATA_TOKEN``
    To Earthdata's hosts.
A password in the URL, or an open file's ``Authorization`` header
    To that URL's host. If that is one of Earthdata's, to the others too.
An open file's other headers and cookies
    To that URL's host.

Cookies stay in memory. Messages, logs, attributes, saved fits, checkpoints and reports show a URL
without its user, password and query.

Earthdata's hosts are the login and, over HTTPS, all those under earthdata.nasa.gov,
earthdatacloud.nasa.gov, eosdis.nasa.gov, asf.alaska.edu and ecs.nsidc.org; and asdc.larc.nasa.gov,
daac.ornl.gov, e4ftl01.cr.usgs.gov and oceandata.sci.gsfc.nasa.gov. The Dask setting
``bigspatial.earthdata-hosts`` replaces them with a list of patterns, such as
``"https://*.earthdata.nasa.gov"``, and ``bigspatial.earthdata-login`` names another login.

On a cluster, an open file's credentials travel to the workers with its tasks, so encrypt the
cluster if others share its network. The workers do not need earthaccess. For plain URLs, each
worker reads its own ``.netrc`` and environment. Within AWS, earthaccess opens files with S3 keys
that last an hour, so give a longer job the ``https://`` URLs.

The login is tested against a mock of Earthdata, and not against NASA's servers.
"""

import netrc
import os
from base64 import b64encode
from fnmatch import fnmatchcase
from pathlib import Path

import dask
from yarl import URL

_LOGIN = "https://urs.earthdata.nasa.gov"
_DATA_CENTRES = (
    "https://*.earthdata.nasa.gov",
    "https://*.earthdatacloud.nasa.gov",
    "https://*.eosdis.nasa.gov",
    "https://*.asf.alaska.edu",
    "https://*.ecs.nsidc.org",
    "https://asdc.larc.nasa.gov",
    "https://daac.ornl.gov",
    "https://e4ftl01.cr.usgs.gov",
    "https://oceandata.sci.gsfc.nasa.gov",
)
_LOOPBACK = ("localhost", "127.0.0.1", "::1")


def authorization(url: URL, home: URL, given: str | None) -> str | None:
    """The header for `url`, on the way from `home`, for which the user has `given` one."""
    if given and url.origin() == home.origin():
        return given
    password = _password(url)
    if not _is_earthdata(url) or (password and _is_login(url)):
        return password
    if given and _is_earthdata(home):
        return given
    token = os.environ.get("EARTHDATA_TOKEN", "").strip()
    return f"Bearer {token}" if token else password


def basic(user: str, password: str) -> str:
    return f"Basic {b64encode(f'{user}:{password}'.encode()).decode()}"


def remedy(url: URL, was_authorized: bool) -> str:
    """For a server at `url` that wants a login."""
    if was_authorized:
        return (
            f"{url.host} did not accept the password or token. Check it (an Earthdata token lasts "
            "60 days), and that your profile has accepted the data's licence and approved the "
            "data centre's application."
        )
    try:
        _netrc_entries()
    except netrc.NetrcParseError as error:  # Its own text may quote a password.
        return f"{error.filename} cannot be parsed near line {error.lineno}. Mend it."
    if not _is_private(url):
        return f"No password is sent to {url.host} unencrypted. Give an https:// address."
    token = ", or set EARTHDATA_TOKEN" if _is_earthdata(url) else ""
    return (
        f"If it needs a login, put 'machine {url.host} login NAME password PASSWORD' in "
        f"~/.netrc{token}, on the workers too. If the URL is signed, get a new one."
    )


def _is_login(url: URL) -> bool:
    return url.origin() == URL(dask.config.get("bigspatial.earthdata-login", _LOGIN)).origin()


def _is_earthdata(url: URL) -> bool:
    patterns = dask.config.get("bigspatial.earthdata-hosts", _DATA_CENTRES)
    patterns = [patterns] if isinstance(patterns, str) else patterns
    return _is_login(url) or any(fnmatchcase(str(url.origin()), one) for one in patterns)


def _is_private(url: URL) -> bool:
    return url.scheme == "https" or url.host in _LOOPBACK


def _password(url: URL) -> str | None:
    user, password = os.environ.get("EARTHDATA_USERNAME"), os.environ.get("EARTHDATA_PASSWORD")
    if user and password and _is_login(url):
        return basic(user, password)
    try:
        # Not `authenticators`, which would hand the `default` entry to every host.
        entry = _netrc_entries().get(url.host or "")
    except netrc.NetrcParseError:  # Public files need none. A refusal reports it.
        return None
    return basic(entry[0], entry[2]) if entry and _is_private(url) else None


def _netrc_entries() -> dict[str, tuple[str, str, str]]:
    name = "_netrc" if os.name == "nt" else ".netrc"
    path = Path(os.environ.get("NETRC") or os.path.expanduser(f"~/{name}"))
    return netrc.netrc(path).hosts if os.access(path, os.R_OK) and path.is_file() else {}
