import json


def test_the_demo_ends_with_a_report(cli, tmp_path, root):
    printed = cli("demo", "--out", tmp_path)
    assert "generated" in printed and "Held out: Risk" in printed
    results = json.loads((tmp_path / "results.json").read_text("utf-8"))
    assert 0.09 < results["risk_mean"] < 0.102 < results["uncalibrated"]["risk"]
    assert results["set_size_mean"] < 0.3
    assert (tmp_path / "masks.png").exists() and (tmp_path / "report.html").exists()
    for sample in root.glob("tests/samples/results_v*.json"):
        assert results.keys() >= json.loads(sample.read_text()).keys()
