"""The manual's examples run as written, and its links lead somewhere."""

import importlib
import inspect
import re
import shlex
import sys
import types
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import timm
import transformers

import crc_torch
from crc_torch import MultilabelPredictor, Predictor
from tests.forms import MASK_FORMS, SCORE_FORMS, lines, save_maps, save_table
from tests.task_cases import PARENT, TASKS

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("docs/formats/*.md")),
]
# These pages are for looking things up, and have no example to run.
LOOK_UP = ["code", "devices", "options", "results", "speed", "formats/boxes", "formats/retrieval"]


def name_of(page):
    return page.relative_to(ROOT).with_suffix("").as_posix().removeprefix("docs/")


def blocks(page):
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```$", page.read_text("utf-8"))


@pytest.fixture
def users_folder(tmp_path, monkeypatch):
    """The files that the manual's commands name."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    maps = {f"{i}": rng.integers(256, size=(8, 8), dtype=np.uint8) for i in range(30)}
    masks = {name: (values > 99) * np.uint8(255) for name, values in maps.items()}
    save_maps(tmp_path / "maps", maps, SCORE_FORMS["png"])
    save_maps(tmp_path / "masks", masks, MASK_FORMS["png"])
    scores = rng.random((30, 4))
    for prefix in ("", "new_"):
        save_table(tmp_path / f"{prefix}scores.csv", scores, "abcd")
        save_table(tmp_path / f"{prefix}labels.csv", scores > 0.3, "abcd")
    save_table(tmp_path / "losses.csv", scores[:, :1] * [1, 0.5, 0], ["0", "0.5", "1"])
    tree, qa = TASKS["hierarchical"](30), TASKS["qa"](30)
    np.savez("val.npz", logits=tree.outputs.numpy(), labels=tree.targets.numpy())
    Path("tree.txt").write_text("".join(f"{p} {c}\n" for c, p in PARENT.items()))
    Path("classes.txt").write_text("\n".join("abcde"))
    questions = [("?", gold, found) for found, gold in zip(qa.outputs, qa.targets, strict=True)]
    lines(tmp_path, questions)[1].rename("reader.jsonl")


@pytest.mark.filterwarnings(  # the trainers' own
    "ignore:Starting from v1.9.0",
    "ignore:.*LeafSpec",
    "ignore:The number of training batches",
    "ignore:'pin_memory' argument",
)
@pytest.mark.usefixtures("users_folder")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if name_of(page) not in (*LOOK_UP, "tutorial")], ids=name_of
)
def test_the_examples_run(page, cli, torchrun, download):
    names, ran = {"__name__": __name__}, 0
    for language, code in blocks(page):
        if file := re.match(r"# (\w+\.\w+)\n", code):
            Path(file[1]).write_text(code, "utf-8")
        elif language == "python":
            if model := re.search(r'name = "(.+/.+)"', code):
                download(transformers.AutoConfig.from_pretrained, model[1])
            exec(compile(code, page.name, "exec"), names)
            ran += 1
        elif language != "text":  # which is the output of the block above
            for line in filter(None, code.replace("\\\n", "").splitlines()):
                program, *arguments = shlex.split(line, comments=True)
                if program != "make":
                    {"crc-torch": cli, "torchrun": torchrun}[program](*arguments)
                    ran += 1
    assert ran


def test_the_tutorial_shows_its_real_output(tmp_path, monkeypatch, capsys, download):
    download(timm.create_model, "resnet18.a1_in1k", pretrained=True)
    monkeypatch.chdir(tmp_path)
    number = r"\d+\.\d+"
    names = {}
    for language, text in blocks(ROOT / "docs/tutorial.md"):
        if language == "python":
            exec(text, names)
            printed = capsys.readouterr().out
            continue
        assert re.sub(number, "#", printed) == re.sub(number, "#", text)
        found, shown = (list(map(float, re.findall(number, each))) for each in (printed, text))
        assert found == pytest.approx(shown, abs=0.015)


def test_the_table_of_how_far_a_risk_strays_agrees_with_a_simulation():
    table = (ROOT / "docs/choosing.md").read_text("utf-8")
    rows = re.findall(r"(?m)^\| ([\d,]+) \| (.+) \|$", table)
    assert len(rows) == 5
    generator = np.random.default_rng(0)
    for n, cells in rows:
        scores = generator.random((4000, int(n.replace(",", ""))), dtype=np.float32)
        scores.sort()
        for alpha, cell in zip((0.1, 0.05, 0.01), cells.split(" | "), strict=True):
            if cell == "too few":
                continue
            predictor = MultilabelPredictor(alpha=alpha, from_logits=False, check_alignment=False)
            result = predictor.calibrate([(scores[0], np.ones_like(scores[0]))])
            # The threshold has the same rank in every draw. For uniform scores, it is the risk.
            risks = scores[:, np.searchsorted(scores[0], np.float32(result.threshold))]
            shown = [float(value) / 100 for value in re.findall(r"[\d.]+", cell)]
            assert np.quantile(risks, [0.05, 0.95]) == pytest.approx(shown, rel=0.05, abs=0.001)


def test_the_onnx_recipe_leaves_the_batch_size_free(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for _, code in blocks(ROOT / "docs/deploying.md"):
        exec(code.replace("fullgraph=True", 'backend="eager"'), names)
    session = onnxruntime.InferenceSession("predictor.onnx")
    for images in (names["images"][:1] * 0.9, names["images"][:7] * 0.9):
        (masks,) = session.run(["masks"], {"images": images.numpy()})
        assert np.array_equal(masks, names["predictor"](images))


def test_the_pranet_recipe_builds_without_backbone_weights(monkeypatch):
    (recipe,) = (c for _, c in blocks(ROOT / "docs/results.md") if "my_pranet" in c)
    backbone = types.SimpleNamespace(res2net50_v1b_26w_4s=lambda pretrained: [pretrained])
    net = types.SimpleNamespace(**vars(backbone))
    net.PraNet = lambda: net.res2net50_v1b_26w_4s(pretrained=True)
    lib = types.SimpleNamespace(PraNet_Res2Net=net, Res2Net_v1b=backbone)
    monkeypatch.setitem(sys.modules, "lib", lib)
    exec(recipe, names := {})
    assert names["build"]() == [False]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for link in re.findall(r'(?:\]\(|src=")(?!https:)([^)"]+)', page.read_text("utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"(?m)^#+ (.+)", target.read_text("utf-8"))
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings], link


def public_names():
    for part in ("", ".transforms", ".losses", ".callbacks", ".experiments"):
        module = importlib.import_module("crc_torch" + part)
        for name in module.__all__:
            if callable(getattr(module, name)):
                yield pytest.param(getattr(module, name), id=name)


@pytest.mark.parametrize("name", crc_torch.__all__)
def test_the_reference_has_every_public_name(name):
    reference = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/api/*.rst"))
    assert f":: crc_torch.{name}\n" in reference


@pytest.mark.parametrize("thing", list(public_names()))
def test_a_public_name_has_an_example_and_names_its_arguments(thing):
    assert ">>>" in thing.__doc__
    if not (inspect.isclass(thing) and issubclass(thing, Exception)):
        shared = Predictor.__doc__ * (":class:`Predictor`" in thing.__doc__)
        words = re.findall(r"\w+", thing.__doc__ + shared)
        assert [name for name in inspect.signature(thing).parameters if name not in words] == []
