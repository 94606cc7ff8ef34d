"""ONNX files and models as users have them."""

import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy.special import erfc

import gefunc_py as gf
from gefunc_py.analysis import trace
from gefunc_py.model import freeze
from tests.surrogates.compiled import assert_matches, blocks, module_of

onnx = pytest.importorskip("onnx")
RANDOM = np.random.default_rng(4)
W, B, X = (
    RANDOM.normal(size=(3, 2)).astype("f"),
    RANDOM.normal(size=2).astype("f"),
    RANDOM.normal(size=(6, 3)),
)
LAYER = "h = Gemm(x, w, b) y = Tanh(h)"


def model(body=LAYER, signature="(float[N,3] x) => (float[N,2] y)", opset=17, functions="", **weights):
    imports = f'["": {opset}, "ai.onnx.ml": 3, "own": 1]'
    made = onnx.parser.parse_model(
        f"<ir_version: 9, opset_import: {imports}> g {signature} {{{body}}} {functions}"
    )
    arrays = {"w": W, "b": B, **weights}
    made.graph.initializer.extend(onnx.numpy_helper.from_array(np.asarray(a), k) for k, a in arrays.items())
    return made


def layer(x):
    return np.tanh(x @ W + B)


def save(path, **weights):
    data = path.with_suffix(".data")
    data.unlink(missing_ok=True)
    onnx.save(model(**weights), path, save_as_external_data=True, location=data.name, size_threshold=0)
    return path


def test_a_file_with_external_weights_in_a_library(build, tmp_path):
    function, x = gf.surrogate(str(save(tmp_path / "net ü.onnx"))), X.reshape(2, 3, 3)
    for file in tmp_path.iterdir():
        file.unlink()
    assert_matches(blocks(build, {"net": (function, x)})["net"], layer, x, cases=6)


def test_changed_weights_change_the_library(tmp_path):
    for weights in (W, 2 * W):
        function = gf.surrogate(save(tmp_path / "net.onnx", w=weights))
        built = gf.build(
            module_of({"net": (function, X[0])}), tmp_path / "lib", backend="native", verify=False
        )
        with gf.load(built) as library:
            np.testing.assert_allclose(library.values(), np.tanh(X[0] @ weights + B), rtol=1e-13)


@pytest.mark.parametrize(("batch", "opset"), [("N", 11), (1, 13), (4, onnx.defs.onnx_opset_version())])
def test_leading_axes_or_none_in_float64(batch, opset):
    with jax.enable_x64(False):
        function = gf.surrogate(model(signature=f"(float[{batch},3] x) => (float[{batch},2] y)", opset=opset))
        for x in (X, X[0], X[:4], X.reshape(2, 3, 3)):
            np.testing.assert_allclose(function(x), layer(x), rtol=1e-13, strict=True)
    np.testing.assert_allclose(jax.jit(jax.jacrev(function))(X[0]), (1 - layer(X[0]) ** 2)[:, None] * W.T)
    with pytest.raises(gf.GefuncError, match=rf"takes x \({batch}, 3\), and was given \(3, 6\)"):
        function(X.T)


def test_a_fixed_batch_whose_rows_interact_takes_no_other_size():
    function = gf.surrogate(model("y = Softmax<axis=0>(x)", "(float[4,3] x) => (float[4,3] y)"))
    np.testing.assert_allclose(function(X[:4]), np.exp(X[:4]) / np.exp(X[:4]).sum(0))
    with pytest.raises(gf.GefuncError, match=r"was given \(6, 3\)"):
        function(X)


def test_several_inputs_and_outputs():
    signature = "(float[N,3] x, int64[N] k) => (float[N,2] y, float[N,2] z)"
    function = gf.surrogate(model(LAYER + " z = Gather(w, k)", signature))
    k = np.array([2, 0, -1, 1, 1, 0])
    for result in (function(X, k), jax.jit(jax.vmap(function))(X, k)):
        assert isinstance(result, tuple)
        np.testing.assert_allclose(result, (layer(X), W[k]))
    for arguments, words in (
        ([X], "was given 1 arrays"),
        ([X, k / 1], "takes int64"),
        ([X, k + 5], "fails in Gather"),
    ):
        with pytest.raises(gf.GefuncError, match=words):
            function(*arguments)


def test_softmax_before_opset_13_takes_all_the_later_axes():
    x = X.reshape(2, 3, 3)
    got = gf.surrogate(model("y = Softmax(x)", "(float[N,3,3] x) => (float[N,3,3] y)", opset=11))(x)
    np.testing.assert_allclose(got, np.exp(x) / np.exp(x).sum((1, 2), keepdims=True))


def test_a_models_own_functions_and_computed_shapes():
    own = '<domain: "own", opset_import: ["": 17]> Bend <a> (u) => (v) { v = Elu<alpha: float = @a>(u) }'
    body = "s = Shape(x) f = Flatten<axis=0>(x) e = own.Bend<a=0.5>(f) y = Reshape(e, s)"
    function = gf.surrogate(model(body, "(double[N,3] x) => (double[N,3] y)", functions=own))
    np.testing.assert_allclose(jax.jit(function)(X), np.where(X > 0, X, 0.5 * np.expm1(X)), rtol=1e-14)


def test_a_model_exported_in_training_acts_as_in_evaluation():
    body = "h = MatMul(x, w) n, p, q = BatchNormalization<training_mode=1, epsilon=0.5>(h, b, b, b, v)"
    given = model(body + " y = Dropout(n, ratio, on)", v=B**2, ratio=np.float32(0.5), on=True)
    before = given.SerializeToString()
    expected = (X @ W - B) / np.sqrt((B**2).astype(float) + 0.5) * B + B
    np.testing.assert_allclose(gf.surrogate(given)(X), expected, rtol=1e-13)
    assert given.SerializeToString() == before


def test_gelu_as_keras_writes_it():
    got = gf.surrogate(model("h = MatMul(x, w) e = Erfc(h) y = Mul(h, e)"))(X)
    np.testing.assert_allclose(got, X @ W * erfc(X @ W), atol=1e-14)


def test_float32_scalars_keep_their_value_and_draw_no_warning_from_a_build(build, caplog):
    function = gf.surrogate(model("h = Gemm<alpha=0.1>(x, w) y = Mul(h, c)", c=np.float32(0.3)))
    values = blocks(build, {"net": (function, X)}, verify=False)["net"].values
    np.testing.assert_allclose(values, np.ravel(X @ W * np.float32(0.1) * np.float32(0.3)), rtol=1e-14)
    assert not caplog.text


def test_only_the_users_own_float32_scalars_draw_a_warning(caplog):
    function = gf.surrogate(model("h = MatMul(x, w) f = Squeeze(c) y = Mul(h, f)", c=np.float32([0.3])))
    trace(freeze(module_of({"net": (function, X.reshape(2, 3, 3))})))
    assert not caplog.text
    trace(freeze(module_of({"net": (lambda x: function(x) * np.float32(0.3), X)})))
    assert "uses a float32" in caplog.text


def test_a_saturated_model_is_no_mismatch():
    function = gf.surrogate(
        model(
            "t = Tanh(x) h = Sub(t, far) y = Sigmoid(h)",
            "(float[N,3] x) => (float[N,3] y)",
            far=np.float32(16),
        )
    )
    np.testing.assert_allclose(function(X), 1 / (1 + np.exp(16 - np.tanh(X))), rtol=1e-13)


OPTIONS = 'hidden_size=2, direction="bidirectional"'
RECURRENT = {"x": RANDOM.normal(size=(3, 2, 3)), "n": np.int32([3, 2])}
WITHOUT_NODE_TESTS = {
    "lstm": (f"y = LSTM<{OPTIONS}, input_forget=1>(x, w4, r4, , n)", RECURRENT),
    "gru": (f"a, y = GRU<{OPTIONS}, linear_before_reset=1, clip=0.5>(x, w3, r3, b3, n)", RECURRENT),
    "rnn": (
        f'y = RNN<{OPTIONS}, activations=["Tanh", "LeakyRelu"], activation_alpha=[0.3]>(x, w1, r1)',
        RECURRENT,
    ),
    "sequences": (
        "s = SplitToSequence<keepdims=0>(x) a = SequenceAt(s, two) e = SequenceEmpty() t = "
        "SequenceInsert(e, a) c = SequenceConstruct(a, b2) u = SequenceInsert(c, b2, zero) v = "
        "ConcatFromSequence<axis=0>(t) z = ConcatFromSequence<axis=1, new_axis=1>(u) y = MatMul(v, z)",
        {"x": X},
    ),
    "features": (
        "j = ai.onnx.ml.FeatureVectorizer<inputdimensions=[2, 4]>(x, x)"
        ' y = ai.onnx.ml.Normalizer<norm="L1">(j)',
        {"x": X},
    ),
}


@pytest.mark.parametrize("name", WITHOUT_NODE_TESTS)
def test_what_the_node_tests_leave_out_against_onnx_runtime(name):
    runtime, (body, inputs) = pytest.importorskip("onnxruntime"), WITHOUT_NODE_TESTS[name]
    shapes = {f"{c}{k}": (2, 2 * k, n) for k in (1, 3, 4) for c, n in (("w", 3), ("r", 2))} | {
        "b3": (2, 12),
        "b2": 3,
    }
    weights = {key: RANDOM.normal(size=shape).astype("f") for key, shape in shapes.items()}
    x, lengths = inputs["x"].astype("f"), inputs.get("n", 0)
    signature = f"(float{list(x.shape)} x) => (float[] y)"
    given = model(body, signature, **weights, n=lengths, two=2, zero=0)
    (expected,) = runtime.InferenceSession(given.SerializeToString()).run(None, {"x": x})
    np.testing.assert_allclose(gf.surrogate(given)(x), expected, atol=1e-5)


def test_kinks_get_one_warning_unless_they_are_in_constants(caplog):
    gf.surrogate(model("a = Relu(w) y = MatMul(x, a)"))
    assert not caplog.text
    gf.surrogate(model("h = MatMul(x, w) y = Relu(h)"))(X)
    assert caplog.text.count("kinks or jumps, from ReLU") == 1


@pytest.mark.parametrize("runtime", ["onnxruntime", "onnx's evaluator"])
def test_a_wrong_rule_is_caught(monkeypatch, runtime):
    from gefunc_py.surrogates.onnx.operations import RULES

    if runtime != "onnxruntime":
        monkeypatch.setitem(sys.modules, "onnxruntime", None)
    np.testing.assert_allclose(gf.surrogate(model())(X), layer(X))
    monkeypatch.setitem(RULES, "Tanh", lambda x: jax.numpy.tanh(1.01 * x))
    with pytest.raises(gf.GefuncError, match="does not match its own predictions"):
        gf.surrogate(model())


@pytest.mark.parametrize("small", [1.0, 1e-2])
def test_a_wrong_small_output_is_caught_beside_a_large_one(monkeypatch, small):
    from gefunc_py.surrogates.onnx.operations import RULES

    body = "h = Gemm(x, w, b) t = Tanh(h) s = Sin(h) p = Mul(t, large) q = Mul(s, small) y = Add(p, q)"
    given = model(body, large=np.float32([1e6, 0]), small=np.float32([0, small]))
    np.testing.assert_allclose(gf.surrogate(given)(X)[:, 1], np.float32(small) * np.sin(X @ W + B)[:, 1])
    monkeypatch.setitem(RULES, "Sin", lambda x: 1.1 * jax.numpy.sin(x))
    with pytest.raises(gf.GefuncError, match="does not match its own predictions"):
        gf.surrogate(given)


@pytest.mark.parametrize(("shift", "scale"), [(18, 1), (2, 1e6)], ids=["always", "at some points"])
def test_a_small_output_that_is_lost_in_the_originals_rounding_is_no_mismatch(shift, scale):
    body = "t = Tanh(x) h = Mul(t, steep) g = Add(h, shift) p = Sigmoid(g) q = Sub(one, p) y = Mul(q, scale)"
    arrays = {"steep": [1, 1, 18 - shift], "shift": [0, 0, shift], "scale": [1e6, 1, scale], "one": 1}
    arrays = {name: np.float32(numbers) for name, numbers in arrays.items()}
    function = gf.surrogate(model(body, "(float[1,3] x) => (float[1,3] y)", **arrays))
    expected = arrays["scale"] / (1 + np.exp(np.tanh(X) * arrays["steep"] + arrays["shift"]))
    np.testing.assert_allclose(function(X), expected, rtol=1e-6)


@pytest.mark.slow
def test_what_skl2onnx_exports(build):
    skl2onnx = pytest.importorskip("skl2onnx")
    from sklearn import compose, gaussian_process, impute, linear_model, pipeline, preprocessing, svm

    x, y, scaler = RANDOM.normal(size=(12, 3)), RANDOM.normal(size=12), preprocessing.StandardScaler
    columns = compose.make_column_transformer((scaler(), [2, 0]), (preprocessing.Normalizer(), [0, 1]))
    squares = impute.SimpleImputer(), preprocessing.PolynomialFeatures()
    models = {
        "svr": pipeline.make_pipeline(columns, svm.SVR()),
        "ridge": pipeline.make_pipeline(*squares, linear_model.Ridge()),
        "process": gaussian_process.GaussianProcessRegressor(alpha=0.01),
    }
    exported = {name: skl2onnx.to_onnx(m.fit(x, y), x.astype("f")) for name, m in models.items()}
    for name, block in blocks(
        build, {name: (gf.surrogate(m), X) for name, m in exported.items()}, verify=False
    ).items():
        np.testing.assert_allclose(block.values, models[name].predict(X), atol=1e-5)
        np.testing.assert_array_equal(block.pattern, np.kron(np.eye(6), np.ones(3)))


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (model("h = NonZero(x) y = own.Magic(h)"), "uses NonZero, own.Magic, which"),
        (model("y = ai.onnx.ml.TreeEnsembleRegressor(x)"), "decision trees.*MIP"),
        (model("y = Add<broadcast=1>(x, x)", opset=6), "Add with the attribute broadcast"),
        (
            model("s = Cast<to=7>(x) y = Reshape(x, s)"),
            "Reshape with a size.*computed from the model's inputs",
        ),
        (model("y = Tanh(h)"), "uses 'h' before it computes it"),
        (model(opset=999), "opset 999"),
        (model(signature="(string[N,3] x) => (float[N,2] y)"), "type STRING"),
        (onnx.ModelProto(), "no outputs"),
        ({"weights": 1}, "was given a dict"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(given, words):
    with pytest.raises(gf.GefuncError, match=words):
        gf.surrogate(given)(X)


def test_bad_files(tmp_path):
    path = save(tmp_path / "net.onnx")
    with pytest.raises(gf.GefuncError, match=r"not loaded\. Pass the model's path"):
        gf.surrogate(onnx.load(path, load_external_data=False))
    path.with_suffix(".data").unlink()
    for name, content in {"cut.onnx": path.read_bytes()[:60], "empty.onnx": b""}.items():
        (tmp_path / name).write_bytes(content)
    words = {
        "net.onnx": "in another file",
        "cut.onnx": "cut short",
        "empty.onnx": "not an ONNX",
        "no": "be read",
    }
    for name, expected in words.items():
        with pytest.raises(gf.GefuncError, match=expected):
            gf.surrogate(tmp_path / name)


@pytest.mark.parametrize("name", ["model.pkl", "model.PT", "model.onnx"])
def test_a_pickle_is_never_opened(tmp_path, name):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "opened").touch, ()

    (tmp_path / name).write_bytes(pickle.dumps(Marker()))
    with pytest.raises(gf.GefuncError, match="never opens a pickle"):
        gf.surrogate(tmp_path / name)
    assert not (tmp_path / "opened").exists()


def test_a_missing_package_is_named_with_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(gf.GefuncError, match=r'pip install "gefunc-py\[onnx\]"'):
        gf.surrogate("net.onnx")


def test_importing_the_package_imports_no_framework():
    code = "import sys, gefunc_py; print({'onnx', 'onnxruntime', 'sklearn', 'torch'} & {*sys.modules})"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
