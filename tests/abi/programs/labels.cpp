// As labels.f90, through the C++ header and so through each C call.
#include "field.h"

#include <tuckerstream.hpp>

int main() {
    const int nx = 6, ny = 4;
    std::vector<double> x, lon, Y;
    std::vector<std::complex<double>> psi;
    for (int i = 0; i <= nx; ++i) x.push_back(0.5 * i);
    for (int i = 0; i < nx * ny; ++i) lon.push_back(10 + i), psi.emplace_back(10 + i, -10 - i);
    for (int factor : {1, 2})
        for (int i = 0; i < nx * ny; ++i) Y.push_back(i ? factor * lon[i] : 1e20);
    const std::vector<std::complex<float>> single(nx, {1, 2});

    tks::Writer w("a.bp", "tolerance=1e-4, Y.variable_axis=0, psi.exact, single.exact");
    w.set_attribute("x_face", "units", "m");
    w.set_attribute("t", "calendar", "noleap");
    w.describe("Y", "species, y, x");
    w.describe_time("t", "s");
    w.set_coordinate("x_face", x);
    w.set_coordinate("lon", lon.data(), {ny, nx}, {}, "y,x");
    w.set_coordinate("y", std::vector<int>{1, 2, 3, 4});
    w.set_names("species", "H2, \"1,3-\"\"diene\"\"\"");
    w.set_attribute("Y", "_FillValue", "1e20");
    w.set_attribute("Y", "valid_range", std::vector<float>{0, 99});
    w.set_attribute("", "cells", nx * ny);
    REFUSED(tks_describe(w.get(), "Y", "a,,b"), "one comma");
    REFUSED(tks_describe(w.get(), "Y", NULL), "NULL");
    REFUSED(tks_set_names(w.get(), "species", ""), "empty");
    REFUSED(tks_set_numeric_attribute(w.get(), "Y", "a", NULL, TKS_INT32, 1), "NULL");
    REFUSED(tks_set_numeric_attribute(w.get(), "Y", "a", &nx, TKS_INT32, -1), "-1");
    w.put("Y", Y.data(), {2, ny, nx});
    w.put("psi", &psi[nx - 1], {ny, nx}, {16 * nx, -16});
    w.put("single", single.data(), {nx});
    w.end_step(0.25);
    w.close();

    const tks::Reader r("a.bp");
    CHECK(r.dims("Y") == "species,y,x" && r.dims("lon") == "y,x" && r.dims("psi").empty());
    CHECK(r.time_name() == "t" && r.attribute("t", "units") == "s");
    CHECK(r.coordinates() == "x_face,lon,y,species");
    CHECK(r.names("species") == "H2,\"1,3-\"\"diene\"\"\"");
    CHECK((r.numeric_attribute("Y", "valid_range") == std::vector<double>{0, 99}));
    CHECK(r.numeric_attribute("", "cells").at(0) == nx * ny);
    CHECK((r.shape("lon", 0) == tks::Dims{ny, nx}) && r.info("single").type == TKS_COMPLEX64);
    std::vector<double> grid(nx * ny);
    std::vector<std::complex<double>> wide(nx);
    r.read("lon", 0, grid.data(), {ny, nx});
    r.read("single", 0, wide.data(), {nx});
    CHECK(grid == lon && wide[5] == std::complex<double>(1, 2));
    const char *text;
    REFUSED(tks_get_attribute(r.get(), "Y", "valid_range", &text), "not text");
    REFUSED(tks_get_attribute(r.get(), "Y", "unit", &text), "no attribute");
    REFUSED(tks_get_attribute(r.get(), "Z", "units", &text), "not a field");
    REFUSED(tks_get_names(r.get(), "lon", &text), "no names");
    REFUSED(tks_get_numeric_attribute(r.get(), "t", "units", NULL, 0, NULL), "as text");
}
