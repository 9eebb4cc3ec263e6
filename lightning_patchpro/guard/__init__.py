"""The last check and the nearest output. This code also writes the ONNX export: see `portable`."""

DOSES = ("minimal", "full")


def check_dose(dose: str) -> str:
    if dose not in DOSES:
        raise ValueError(f'dose must be "minimal" or "full", but got {dose!r}.')
    return dose
