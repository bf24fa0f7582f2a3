"""OpenFOAM cases, made with its own tools."""

import re

import numpy as np
from support import execute

ENVIRONMENT = {"WM_PROJECT_DIR": "/usr/share/openfoam"}
SHAPES = {
    "sphere": "type searchableSphere; centre (0.52 0.47 0.5); radius 0.3;",
    "block": "type searchableRotatedBox; span (0.4 0.3 0.35); origin (0.3 0.2 0.3); "
    "e1 (1 0.6 0.2); e3 (-0.2 0 1);",
    "rod": "type searchableCylinder; point1 (0.3 0.2 0.25); point2 (0.7 0.8 0.7); radius 0.17;",
    "cone": "type searchableCone; point1 (0.5 0.45 0.15); radius1 0.33; "
    "point2 (0.55 0.5 0.85); radius2 0.05; innerRadius1 0; innerRadius2 0;",
}
_CUBE = """
vertices ((0 0 0) (1 0 0) (1 1 0) (0 1 0) (0 0 1) (1 0 1) (1 1 1) (0 1 1));
blocks (hex (0 1 2 3 4 5 6 7) (%d %d %d) simpleGrading (1 1 1));
defaultPatch { name walls; type wall; }
boundary (left { type %s faces ((0 4 7 3)); } right { type %s faces ((1 2 6 5)); });
"""
_SNAPPY = """
castellatedMesh true; snap true; addLayers %s; mergeTolerance 1e-6;
geometry { body { %s } }
castellatedMeshControls {
    maxLocalCells 100000; maxGlobalCells 200000; minRefinementCells 0; nCellsBetweenLevels 1;
    features (); refinementSurfaces { body { level (%d %d); } } resolveFeatureAngle 30;
    refinementRegions {} locationInMesh (0.031 0.042 0.053); allowFreeStandingZoneFaces true;
}
snapControls {
    nSmoothPatch 3; tolerance 2; nSolveIter 30; nRelaxIter 5; nFeatureSnapIter 10;
    implicitFeatureSnap true; explicitFeatureSnap false;
}
addLayersControls {
    relativeSizes true; layers { body { nSurfaceLayers 2; } } expansionRatio 1.2;
    finalLayerThickness 0.4; minThickness 0.1; nGrow 0; featureAngle 120; nRelaxIter 3;
    nSmoothSurfaceNormals 1; nSmoothNormals 3; nSmoothThickness 10; maxFaceThicknessRatio 0.5;
    maxThicknessToMedialRatio 0.3; minMedialAxisAngle 90; nBufferCellsNoExtrude 0; nLayerIter 50;
}
meshQualityControls {
    maxNonOrtho 65; maxBoundarySkewness 20; maxInternalSkewness 4; maxConcave 80; minVol 1e-13;
    minTetQuality %s; minArea -1; minTwist 0.02; minDeterminant 0.001; minFaceWeight 0.05;
    minVolRatio 0.01; minTriangleTwist -1; nSmoothScale 4; errorReduction 0.75;
}
"""


class Case:
    def __init__(self, folder, mesh=None, cells=(4, 4, 4), ends=("patch;",) * 2, form="ascii"):
        self.folder = folder
        self.write("system/blockMeshDict", mesh or _CUBE % (*cells, *ends))
        self.write(
            "system/controlDict",
            "startFrom latestTime; stopAt endTime; endTime 9; deltaT 1; writeControl timeStep; "
            f"writeInterval 1; writeFormat {form}; writePrecision 9;",
        )
        kinds = ("ddt", "grad", "div", "laplacian", "interpolation", "snGrad")
        self.write("system/fvSchemes", " ".join(f"{kind}Schemes {{}}" for kind in kinds))
        self.write("system/fvSolution", "")
        self.run("blockMesh")

    def write(self, name, text, kind="dictionary"):
        (path := self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(
            f"FoamFile {{ version 2.0; format ascii; class {kind}; object {path.name}; }}\n{text}\n"
        )

    def run(self, *words):
        return execute(words, cwd=self.folder, env=ENVIRONMENT).stdout

    def velocity(self, time, values, constraints=""):
        """One vector, or one for each cell."""
        rows = [f"({x} {y} {z})" for x, y, z in np.atleast_2d(values)]
        given = f"nonuniform List<vector> {len(rows)} ({' '.join(rows)})"
        given = given if rows[1:] else f"uniform {rows[0]}"
        self.write(
            f"{time}/U",
            f"dimensions [0 1 -1 0 0 0 0]; internalField {given};"
            f'boundaryField {{ ".*" {{ type zeroGradient; }} {constraints} }}',
            "volVectorField",
        )

    def snap(self, shape, levels, has_layers=False, least_quality="1e-15"):
        settings = (str(has_layers).lower(), SHAPES[shape], *levels, least_quality)
        self.write("system/snappyHexMeshDict", _SNAPPY % settings)
        self.run("snappyHexMesh", "-overwrite")

    def volume(self):
        return float(re.search(r"Total volume = ([\d.e+-]*\d)", self.run("checkMesh"))[1])

    def zone(self, kind, name, source):
        made = f"{{ name {name}; type {kind}Set; action new; source {source}; }}"
        by_set = "setToCellZone; set" if kind == "cell" else "setToFaceZone; faceSet"
        zoned = f"{{ name {name}; type {kind}ZoneSet; action new; source {by_set} {name}; }}"
        self.write("system/topoSetDict", f"actions ({made} {zoned});")
        self.run("topoSet")

    def edit_patches(self, pattern, replacement, instance="constant"):
        """Write what another version or fork of OpenFOAM would have in polyMesh/boundary."""
        path = self.folder / instance / "polyMesh/boundary"
        path.write_text(re.sub(pattern, replacement, path.read_text()))

    def decompose(self, *options, region=""):
        settings = "numberOfSubdomains 3; method simple; coeffs { n (1 3 1); }"
        for folder in {"system", f"system/{region}"}:
            self.write(f"{folder}/decomposeParDict", settings)
        self.run("decomposePar", *options, *["-region", region] * bool(region))
