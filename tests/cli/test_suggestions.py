import pytest

SAMPLE = "sample --grid 0:1:4 --kernel exponential"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("krig", "unknown command 'krig'; did you mean 'krige'? See 'hcov --help'"),
        ("Invert --obs a.csv", "did you mean 'invert'?"),
        ("filter craete plume", "did you mean 'create'? See 'hcov filter --help'"),
        ("frobnicate", "unknown command 'frobnicate'; see 'hcov --help'"),
        (f"{SAMPLE} --sead 1", "unknown option '--sead'; did you mean '--seed'?"),
        (f"{SAMPLE} --prior_mean=1", "unknown option '--prior_mean'; did you mean '--prior-mean'?"),
        (f"{SAMPLE} --tolerance 1e-3", "did you mean '--tol'?"),
        (f"{SAMPLE} -plot", "unknown option '-plot'; did you mean '--plot'?"),
        (f"{SAMPLE} --rhs b.npy", "unknown option '--rhs'; see 'hcov sample --help'"),
        ("sample --grid 0:1:4 --kernal gaussian", "did you mean '--kernel'?"),
        (f"{SAMPLE} + nugget", "unexpected argument '+'; a value with spaces needs quotes"),
        (f"{SAMPLE} --seed", "--seed needs a value"),
    ],
)
def test_a_slip_is_explained(hcov, line, message):
    assert message in hcov(line, status=2).stderr
