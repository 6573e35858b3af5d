"""The order in which the water passes the plants."""

from torchabc.checks import unknown
from torchabc.hydro.reading.schema import PlantKeys
from torchabc.tables.cells import name_key


def upstream_first(plants: list[PlantKeys]) -> tuple[list[PlantKeys], list[int | None]]:
    """The plants in an order that does not depend on the file's, and each one's downstream."""
    named: dict[str, PlantKeys] = {}
    for plant in plants:
        if named.setdefault(name_key(plant.name), plant) is not plant:
            raise ValueError(f"two plants are named {plant.name!r}")

    def below(plant: PlantKeys) -> PlantKeys | None:
        if plant.downstream is not None and name_key(plant.downstream) not in named:
            hint = unknown("plant", plant.downstream, [other.name for other in plants])
            raise ValueError(f"plant {plant.name!r}: downstream: {hint}")
        return None if plant.downstream is None else named[name_key(plant.downstream)]

    def depth(plant: PlantKeys) -> int:
        course = [plant.name]
        while following := below(plant):
            if following.name in course:
                circle = " -> ".join([*course, following.name])
                raise ValueError(f"downstream: the plants form a cycle: {circle}")
            course.append((plant := following).name)
        return len(course)

    ordered = sorted(plants, key=lambda plant: (-depth(plant), plant.name))
    return ordered, [ordered.index(next_) if (next_ := below(p)) else None for p in ordered]
