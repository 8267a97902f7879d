"""Hypothesis strategies for the text of expressions and of whole models."""

from hypothesis import strategies as st


def expressions(names, functions=("exp", "log", "sqrt", "sin", "cos", "abs", "floor")):
    leaves = st.sampled_from([*names, "0", "1", "2", "3", "0.5", "2.5e-1", "pi"])
    forms = st.sampled_from(
        [f"({{}} {op} {{}})" for op in ("+", "-", "*", "/", "^", "<", "<=", ">", ">=", "==", "!=", "and", "or")]
        + [f"{{}} {op} {{}}" for op in "+-*/"]
        + [f"{function}({{}})" for function in (*functions, "-")]
        + ["(not {})", "min({}, {})", "max({}, {})", "mod({}, {})", "if({}, {}, {})"]
    )

    @st.composite
    def tree(draw, depth):
        if depth == 0 or draw(st.integers(0, 3)) == 0:
            return draw(leaves)
        form = draw(forms)
        return form.format(*(draw(tree(depth - 1)) for _ in range(form.count("{}"))))

    return tree(3)


@st.composite
def closed_models(draw, fixed=True):
    """A model of compartments A to D in two age groups, whose events and actions all conserve people."""
    names = ["A", "B", "C", "D"]
    pairs = st.permutations(names)
    lines = ["group age = young, old", "parameter k[age] = [0.7, 1.3]", "parameter b = 0.9", "infected B"]
    lines.append("hosts A, B, C, D")
    lines += [f"compartment {x}[age] = [{draw(st.integers(0, 20))}, {draw(st.integers(0, 20))}]" for x in names]
    factors = [
        "1",
        "k[a]",
        "b * sum(B) / max(N, 1)",
        "(1 + cos(3 * t))",
        "if(t < 1.5, 2, 0)",
        "steps([[0, 0], [1, b]])",
    ]
    for i in range(draw(st.integers(1, 4))):
        x, y, z, _ = draw(pairs)
        forms = [f"{x}[a] -> {y}[a]", f"{x}[a] -> {x}[next(a)]", f"{x}[a] + {y}[a] -> 2 {z}[a]"]
        forms.append(f"{x}[a] -> {y}[a] (0.25) | {z}[a] (0.75)")
        form = draw(st.sampled_from(forms))
        rate = f"{x}[a] * {y}[a] / 10" if "+" in form else f"{x}[a]"
        lines.append(f"e{i}[a in age]: {form} @ {draw(st.sampled_from(factors))} * {rate}")
    x, y, z, _ = draw(pairs)
    waits = ["", "erlang(1.5, 3)", *(["fixed(0.8)"] if fixed else [])]
    if wait := draw(st.sampled_from(waits)):
        lines.append(f"wait[a in age]: {x}[a] -> {y}[a] (0.5) | {z}[a] (0.5) after {wait}")
    x, y, _, _ = draw(pairs)
    actions = ["", "at 1: b = b / 2", f"every 0.7: move 0.4 * {x} from {x} to {y}", f"at 0.5: move 99 from {x} to {y}"]
    actions.append(f"every 1: move {x}[young] / 2 from {x}[young] to {x}[old]")
    return "\n".join([*lines, draw(st.sampled_from(actions))])
