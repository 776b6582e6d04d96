# Build from the repository's root. BASE is any Debian or Ubuntu whose python3 is 3.11 or newer.
ARG BASE=docker.io/library/debian:bookworm-slim
FROM ${BASE}

RUN apt-get update \
 && apt-get install --yes --no-install-recommends ca-certificates python3-venv \
 && rm -rf /var/lib/apt/lists/* \
 && python3 -m venv /opt/bigspatial \
 && useradd --create-home --non-unique --uid 1000 bigspatial
ENV PATH=/opt/bigspatial/bin:$PATH

# Dask's processes must all have one version, so a later build should still join the cluster.
ARG DASK=2026.11.0
# bokeh draws Dask's dashboard.
ARG PACKAGES="bokeh jupyterlab"
COPY pyproject.toml README.md LICENSE /usr/src/bigspatial/
COPY bigspatial /usr/src/bigspatial/bigspatial
# pyhdf has no wheel for Arm, and there is no compiler here.
RUN pip install --no-cache-dir "/usr/src/bigspatial[s3]" "dask==${DASK}" "distributed==${DASK}" \
    "pyhdf>=0.11.6; platform_machine == 'x86_64'" ${PACKAGES}

# The models to compile, by default all. Any other is compiled when it is first used.
ARG WARM=""
COPY deployment/image/entrypoint.sh /opt/bigspatial/bin/entrypoint
RUN entrypoint bigspatial warm ${WARM}

USER 1000:1000
WORKDIR /home/bigspatial
ENTRYPOINT ["entrypoint"]
CMD ["bigspatial", "--help"]
