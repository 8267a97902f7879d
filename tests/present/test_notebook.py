import kermack as km


def test_a_notebook_shows_the_diagram_and_equations_with_text_as_text():
    model = km.parse('title "<img src=x>"\ngroup g = "<b>", c\ncompartment X[g] = 1\ne: X["<b>"] -> @ X["<b>"]')
    html = model._repr_html_()
    assert "<svg" in html and "<math" in html and "&lt;img src=x&gt;" in html
    assert "<img" not in html and "<b></" not in html and html.count("<b>") == 1


def test_a_model_too_large_to_draw_says_so():
    model = km.parse("\n".join(f"compartment X{i} = 1" for i in range(50)))
    assert "more than 40 compartments" in model._repr_html_()
