"""The cheapest cantilever, where the material and the section are each chosen from a list."""

import torchabc

# Young's modulus in Pa, the allowed stress in Pa, and the price of 1 m³. Neighbours are alike.
MATERIALS = {
    "spruce": (11e9, 10e6, 900),
    "glass fibre": (30e9, 150e6, 12_000),
    "aluminium": (70e9, 140e6, 9_500),
    "titanium": (110e9, 500e6, 130_000),
    "steel": (210e9, 160e6, 9_400),
}
# The area and the second moment of a section 1 m wide and 1 m high, and the cost of making it.
SECTIONS = {"ellipse": (0.785, 0.049, 5), "rectangle": (1, 0.083, 2), "box": (0.36, 0.049, 30)}
LOAD, LENGTH, MOST_SAG = 20e3, 3.0, 0.01


def design(x):
    return list(MATERIALS)[int(x[0])], list(SECTIONS)[int(x[1])], x[2], x[3]


def cost(x):
    material, section, width, height = design(x)
    area, _, making = SECTIONS[section]
    return MATERIALS[material][2] * area * width * height * LENGTH + making


def limits(x):
    material, section, width, height = design(x)
    modulus, allowed, _ = MATERIALS[material]
    moment = SECTIONS[section][1] * width * height**3
    sag, stress = LOAD * LENGTH**3 / (3 * modulus * moment), LOAD * LENGTH * height / (2 * moment)
    return [sag / MOST_SAG - 1, stress / allowed - 1, height / (4 * width) - 1]


result = torchabc.minimize(
    cost,
    [(0, len(MATERIALS) - 1), (0, len(SECTIONS) - 1), (0.01, 0.3), (0.01, 0.8)],
    integrality=[True, True, False, False],
    constraints=limits,
    vectorized=False,
    runs=3,
    seed=0,
)
print(design(result.best.x.tolist()), result.fun, result.message)
