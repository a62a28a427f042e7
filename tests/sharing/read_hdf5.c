/* Prints one step of a dataset of doubles, as a program that knows nothing of tuckerstream. */
#include <hdf5.h>
#include <stdio.h>
#include <stdlib.h>

int main(int argc, char **argv) {
  if (argc != 4) return 2;
  const hid_t file = H5Fopen(argv[1], H5F_ACC_RDONLY, H5P_DEFAULT);
  const hid_t dataset = H5Dopen2(file, argv[2], H5P_DEFAULT), space = H5Dget_space(dataset);
  hsize_t start[H5S_MAX_RANK] = {0}, count[H5S_MAX_RANK];
  const int axes = H5Sget_simple_extent_dims(space, count, NULL);
  start[0] = (hsize_t)atoi(argv[3]);
  count[0] = 1;
  H5Sselect_hyperslab(space, H5S_SELECT_SET, start, NULL, count, NULL);
  const size_t cells = (size_t)H5Sget_select_npoints(space);
  double *values = malloc(cells * sizeof *values);
  const hid_t memory = H5Screate_simple(axes, count, NULL);
  if (H5Dread(dataset, H5T_NATIVE_DOUBLE, memory, space, H5P_DEFAULT, values) < 0) return 1;
  for (size_t i = 0; i < cells; ++i) printf("%.17g\n", values[i]);
  free(values);
  return 0;
}
