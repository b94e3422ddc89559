from tests.support.volumes import BLOCK, make_volume, noise


def test_an_emptied_table_is_not_believed_over_the_image(cli, tmp_path):
    with make_volume(tmp_path, bytes(4 * BLOCK)) as volume:
        volume.write(BLOCK, noise(BLOCK))
    for name in ("state", "state.copy"):
        (volume.path / name).unlink()
    (volume.path / "checksums").write_bytes(b"")
    cli("check", volume.path, "--repair")
    assert (volume.path / "image.raw").read_bytes() == bytes(BLOCK) + noise(BLOCK) + bytes(2 * BLOCK)
