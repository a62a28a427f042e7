/* Loads the library as a plugin would be, by a relative path, and unloads it between steps. */
#include "field.h"

#include <dlfcn.h>

#define FIND(name) ((__typeof__(&name))(size_t)dlsym(library, #name))

int main(int argc, char **argv) {
    CHECK(argc == 2);
    char *here = getcwd(NULL, 0);
    CHECK(chdir(argv[1]) == 0);
    for (int step = 0; step < 6; ++step) {
        Grid grid;
        tks_writer *w;
        void *library =
            dlopen(step ? "libtuckerstream.so" : "./libtuckerstream.so", RTLD_NOW | RTLD_LOCAL);
        CHECK(library && chdir(here) == 0);
        OK(FIND(tks_open)(&w, "a.bp", step ? "tolerance=1e-4, mode=append" : "tolerance=1e-4"));
        OK(FIND(tks_put)(w, "T", fill(grid, step), TKS_FLOAT64, 2, SHAPE, STRIDES));
        OK(FIND(tks_end_step)(w, 0.5 * step));
        if (step < 5) OK(FIND(tks_close)(w));
        CHECK(dlclose(library) == 0);
    }
    return 0;
}
