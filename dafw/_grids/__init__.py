"""Horizontal grids, vertical coordinates, and what CF's attributes say of them. It may import `fields` and below."""

from dafw._grids.axis import Axis
from dafw._grids.frame import Frame
from dafw._grids.geometry import Geometry, OffGrid, require_places
from dafw._grids.mesh import Mesh
