import dense
from click.testing import CliRunner

from cnngp_jax._cli.main import main


def run(*arguments):
    return CliRunner().invoke(
        main, [str(argument) for argument in arguments], catch_exceptions=False
    )


def test_demo_beats_plain_regression_and_saves_a_map(tmp_path):
    result = run("demo", "--draws", 100, "--out", tmp_path / "map.png")
    assert result.exit_code == 0
    lines = result.stdout.splitlines()
    ours, plain = (
        float(next(line for line in lines if line.startswith(name)).split()[-5])
        for name in ("cNNGP", "plain regression")
    )
    assert ours < 0.7 * plain
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")


def test_fit_prints_the_posterior(tmp_path):
    dense.simulate(60).to_csv(tmp_path / "data.csv")
    result = run("fit", tmp_path / "data.csv", "--formula", "z ~ u", "--chains", 1)
    assert result.exit_code == 0
    assert "sigma_sq" in result.stdout
    mistake = run("fit", tmp_path / "data.csv", "--formula", "height ~ u")
    assert mistake.exit_code == 1
    assert "no column 'height'" in mistake.stderr
