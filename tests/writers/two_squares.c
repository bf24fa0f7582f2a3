/* Writes a square and two triangles with named edges, in both of CGNS's forms. */
#include <cgnslib.h>

static int write_as(const char *path, int form) {
  const double x[] = {0, 1, 2, 0, 1, 2}, y[] = {0, 0, 0, 1, 1, 1}, zeros[6] = {0}, k[] = {5, 6, 7};
  const cgsize_t size[] = {6, 3, 0}, offsets[] = {0, 5, 9, 13}, inlet[] = {9, 9}, floor[] = {1, 2, 3};
  const cgsize_t cells[] = {7, 1, 2, 5, 4, 5, 2, 3, 6, 5, 2, 6, 5};
  const cgsize_t edges[] = {1, 2, 2, 3, 3, 6, 6, 5, 5, 4, 4, 1};
  int file, base, zone, index, solution;
  cg_set_file_type(form);
  cg_open(path, CG_MODE_WRITE, &file);
  cg_base_write(file, "Base", 2, 2, &base);
  cg_zone_write(file, base, "fluid", size, CGNS_ENUMV(Unstructured), &zone);
  cg_coord_write(file, base, zone, CGNS_ENUMV(RealDouble), "CoordinateX", x, &index);
  cg_coord_write(file, base, zone, CGNS_ENUMV(RealDouble), "CoordinateY", y, &index);
  cg_poly_section_write(file, base, zone, "cells", CGNS_ENUMV(MIXED), 1, 3, 0, cells, offsets, &index);
  cg_section_write(file, base, zone, "edges", CGNS_ENUMV(BAR_2), 4, 9, 0, edges, &index);
  cg_boco_write(file, base, zone, "inlet", CGNS_ENUMV(BCInflow), CGNS_ENUMV(PointRange), 2, inlet, &index);
  cg_boco_gridlocation_write(file, base, zone, index, CGNS_ENUMV(EdgeCenter));
  cg_boco_write(file, base, zone, "floor", CGNS_ENUMV(BCWall), CGNS_ENUMV(PointList), 3, floor, &index);
  cg_goto(file, base, "Zone_t", zone, "ZoneBC_t", 1, "BC_t", index, "end");
  cg_famname_write("walls");
  cg_sol_write(file, base, zone, "flow", CGNS_ENUMV(Vertex), &solution);
  cg_field_write(file, base, zone, solution, CGNS_ENUMV(RealDouble), "UX", x, &index);
  cg_field_write(file, base, zone, solution, CGNS_ENUMV(RealDouble), "UY", zeros, &index);
  cg_sol_write(file, base, zone, "rock", CGNS_ENUMV(CellCenter), &solution);
  cg_field_write(file, base, zone, solution, CGNS_ENUMV(RealDouble), "k", k, &index);
  return cg_close(file);
}

int main(void) { return write_as("adf.cgns", CG_FILE_ADF) || write_as("hdf5.cgns", CG_FILE_HDF5); }
