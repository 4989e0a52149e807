"""A steel cantilever in CalculiX, which must not deflect by more than 20 mm. Units are N and mm."""

import pathlib
import re

import ruq_jax as ruq


def read(directory):
    """Each step prints the displacements of the tip. Node 182 is on the neutral axis."""
    rows = re.findall(r"^\s*182\s+\S+\s+\S+\s+(\S+)", (directory / "beam.dat").read_text(), re.MULTILINE)
    return {"deflection": float(rows[0]), "test_deflection": float(rows[1])}


inputs = ruq.Inputs(
    {
        "E": ruq.LogNormal(mean=210e3, cov=0.06),
        "height": ruq.Normal(mean=100, std=3),
        "load": ruq.Gumbel(mean=4000, std=500),
    }
)
command = ruq.Command(["ccx", "beam"], templates=[pathlib.Path(__file__).with_name("beam.inp")], read=read)
solver = ruq.BlackBox(command, ["deflection", "test_deflection"], timeout=60, journal="cantilever.jsonl")
problem = ruq.Problem(inputs, limit_state=lambda x: 20 - x["deflection"], model=solver)
units = {"E": "N/mm²", "height": "mm", "load": "N", "deflection": "mm", "test_deflection": "mm"}
