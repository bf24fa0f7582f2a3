/* Writes two unit cubes with a velocity and a named inlet, by the Exodus and the CGNS library. */
#include <cgnslib.h>
#include <exodusII.h>

static double x[12], y[12], z[12], zeros[12];
static const int corners[16] = {1, 5, 7, 3, 2, 6, 8, 4, 5, 9, 11, 7, 6, 10, 12, 8};

static int exodus(const char *path) {
  int word = 8, element = 1, side = 4;
  char *names[] = {"U_x", "U_y", "U_z"};
  const int file = ex_create(path, EX_CLOBBER, &word, &word);
  ex_put_init(file, "two cubes", 3, 12, 2, 1, 0, 1);
  ex_put_coord(file, x, y, z);
  ex_put_block(file, EX_ELEM_BLOCK, 7, "HEX8", 2, 8, 0, 0, 0);
  ex_put_conn(file, EX_ELEM_BLOCK, 7, corners, 0, 0);
  ex_put_set_param(file, EX_SIDE_SET, 30, 1, 0);
  ex_put_set(file, EX_SIDE_SET, 30, &element, &side);
  ex_put_name(file, EX_SIDE_SET, 30, "inlet");
  ex_put_variable_param(file, EX_NODAL, 3);
  ex_put_variable_names(file, EX_NODAL, 3, names);
  for (int step = 1; step <= 2; ++step) {
    const double time = step;
    ex_put_time(file, step, &time);
    for (int i = 1; i <= 3; ++i) ex_put_var(file, step, EX_NODAL, i, 1, 12, step > i ? x : zeros);
  }
  return ex_close(file);
}

static int cgns(const char *path) {
  int file, base, zone, index, solution;
  cgsize_t size[3] = {12, 2, 0}, cells[16], inlet[4] = {1, 2, 4, 3}, range[2] = {3, 3};
  for (int i = 0; i < 16; ++i) cells[i] = corners[i];
  cg_open(path, CG_MODE_WRITE, &file);
  cg_base_write(file, "Base", 3, 3, &base);
  cg_zone_write(file, base, "fluid", size, CGNS_ENUMV(Unstructured), &zone);
  const char *axes[] = {"CoordinateX", "CoordinateY", "CoordinateZ"}, *names[] = {"UX", "UY", "UZ"};
  const double *coordinates[] = {x, y, z};
  cg_section_write(file, base, zone, "cells", CGNS_ENUMV(HEXA_8), 1, 2, 0, cells, &index);
  cg_section_write(file, base, zone, "inlet", CGNS_ENUMV(QUAD_4), 3, 3, 0, inlet, &index);
  cg_boco_write(file, base, zone, "inlet", CGNS_ENUMV(BCInflow), CGNS_ENUMV(PointRange), 2, range, &index);
  cg_boco_gridlocation_write(file, base, zone, index, CGNS_ENUMV(FaceCenter));
  cg_sol_write(file, base, zone, "flow", CGNS_ENUMV(Vertex), &solution);
  for (int i = 0; i < 3; ++i) {
    cg_coord_write(file, base, zone, CGNS_ENUMV(RealDouble), axes[i], coordinates[i], &index);
    cg_field_write(file, base, zone, solution, CGNS_ENUMV(RealDouble), names[i], i ? zeros : x, &index);
  }
  return cg_close(file);
}

int main(void) {
  for (int i = 0; i < 12; ++i) x[i] = i / 4, y[i] = i / 2 % 2, z[i] = i % 2;
  return exodus("cubes.exo") || cgns("cubes.cgns");
}
