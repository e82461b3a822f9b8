"""One head in one helmet, as each kind of landmark file would have it."""

import json

import numpy as np
from scipy.spatial.transform import Rotation

from opmctl.messages.channels import Block
from tests.support.recordings import layout, record, samples


def rigid(degrees, millimetres):
    transform = np.eye(4)
    transform[:3, :3] = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    transform[:3, 3] = np.array(millimetres) / 1000
    return transform


def moved(transform, points):
    return np.array(points) @ transform[:3, :3].T + transform[:3, 3]


TO_HEAD, HEAD_TO_SCAN = rigid([5, -3, 8], [4, -6, 9]), rigid([40, 100, -70], [200, -50, 400])
FIDUCIALS = np.array([[0, 0.09, 0], [-0.07, 0, 0], [0.07, 0, 0]])
DOME = np.random.default_rng(0).normal(size=(400, 3))
DOME = (
    0.08 * np.column_stack([DOME[:, :2], abs(DOME[:, 2])]) / np.linalg.norm(DOME, axis=1)[:, None]
)
ON_HELMET = {"front": [0, 0.11, 0.03], "left": [-0.11, 0, 0.03], "top": [0.01, 0, 0.12]}
SCANNED, SHAPE = moved(HEAD_TO_SCAN, FIDUCIALS), moved(HEAD_TO_SCAN, DOME)
MARKERS = moved(HEAD_TO_SCAN @ TO_HEAD, list(ON_HELMET.values()))


def rows(points, between="\t", before=""):
    return "".join(before + between.join(f"{x:.6f}" for x in point) + "\n" for point in points)


def cerca(fiducials=SCANNED, transform=HEAD_TO_SCAN @ TO_HEAD, scale=1):
    return {
        "p_digitisation.xyz": "403\nscan\n" + rows(np.vstack([SHAPE, fiducials]) * scale, " "),
        "p_SensorTransform.tsv": rows(transform),
    }


def ucl(scale=1000, unit="mm"):
    points = moved(np.linalg.inv(TO_HEAD), FIDUCIALS) * scale
    marks = dict(zip(["Nasion", "lpa", "RPA"], points.tolist(), strict=True))
    return {
        "p_coordsystem.json": json.dumps(
            {"HeadCoilCoordinates": marks, "HeadCoilCoordinateUnits": unit}
        )
    }


HSP = {
    "p.hsp": "3\t200\n//Position of fiducials X+, Y+, Y- on the subject\n"
    + rows(SCANNED, before="%F\t")
    + f"//No of rows, no of columns; position of digitized points\n400\t3\n{rows(SHAPE)}"
}
ELP = {
    "p.ELP": "3\t2\n%N\tName\n"
    + rows(SCANNED, before="%F\t")
    + "".join(f"%S\t4000\n%N\t{n}\n{rows([p])}" for n, p in zip(ON_HELMET, MARKERS, strict=True)),
    "helmet_landmarks.tsv": "name\thelmet_x\thelmet_y\thelmet_z\n"
    + "".join(rows([np.array(p) * 1000], before=f"{n}\t") for n, p in reversed(ON_HELMET.items())),
}
SENSORS = {c.name[:3]: moved(HEAD_TO_SCAN @ TO_HEAD, c.position) for c in layout().channels[8:13]}
TABLE = {
    "landmarks.csv": "name;x;y;z\n"
    + "".join(
        rows([point * 100], ";", f"{name};").replace(".", ",")
        for name, point in [
            *zip(["NAS", "left ear", "RPA"], SCANNED, strict=True),
            *SENSORS.items(),
        ]
    )
}


def beside(tmp_path, files):
    folder = record(tmp_path, [Block(0, samples(60) * 0.01)])
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder
