from bigspatial import jit


def test_cache_name_follows_the_modules_that_a_kernel_imports(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "_PACKAGE", tmp_path)
    (tmp_path / "caller.py").write_text("from bigspatial.callee import step\n")
    digests = set()
    for body in ("step = 1\n", "step = 2\n"):
        (tmp_path / "callee.py").write_text(body)
        jit._source_digest.cache_clear()
        digests.add(jit._source_digest(tmp_path / "caller.py"))
    assert len(digests) == 2
