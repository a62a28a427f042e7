/* Every bad call is refused, and the six good steps around them are stored. */
#include "field.h"

static void bad_opens(void) {
    tks_writer *w, *first = open_writer("a.bp");
    REFUSED(tks_open(NULL, "b.bp", "tolerance=1e-3"), "`w` is NULL");
    REFUSED(tks_open(&w, NULL, "tolerance=1e-3"), "path");
    REFUSED(tks_open(&w, "", "tolerance=1e-3"), "path");
    REFUSED(tks_open(&w, "b.bp", NULL), "tolerance is required");
    REFUSED(tks_open(&w, "b.bp", "tolerence=1e-3"), "Did you mean \"tolerance\"?");
    REFUSED(tks_open(&w, "b.bp", "tolerance=small"), "small");
    REFUSED(tks_open(&w, "b.bp", "tolerance=\xff"), "tolerance");
    FAILS(tks_open(&w, "/dev/null/b.bp", "tolerance=1e-3"), TKS_ERR_STORAGE, "/dev/null");
    FAILS(tks_open(&w, "a.bp", "tolerance=1e-3, mode=append"), TKS_ERR_STORAGE, "a.bp");
    CHECK(w == NULL && access("b.bp", F_OK) != 0);
    put_steps(first, 0, 6);
    OK(tks_close(first));
}

static void bad_puts(void) {
    Grid grid;
    double *cells = fill(grid, 3);
    const int64_t other[] = {NX, NY}, negative[] = {NY, -1}, vast[] = {1LL << 40, 1LL << 40};
    const float single[NY * NX] = {0};
    tks_writer *w = open_writer("a.bp");
    put_steps(w, 0, 3);
    REFUSED(tks_put(w, NULL, cells, TKS_FLOAT64, 2, SHAPE, STRIDES), "`name` is NULL");
    REFUSED(tks_put(w, "", cells, TKS_FLOAT64, 2, SHAPE, STRIDES), "empty");
    REFUSED(tks_put(w, "caf\xe9", cells, TKS_FLOAT64, 2, SHAPE, STRIDES), "caf");
    REFUSED(tks_put(w, "T", NULL, TKS_FLOAT64, 2, SHAPE, STRIDES), "\"T\": the argument `data`");
    REFUSED(tks_put(w, "T", cells, TKS_FLOAT64, 2, NULL, STRIDES), "`shape` is NULL");
    REFUSED(tks_put(w, "T", cells, (tks_type)0, 2, SHAPE, STRIDES), "type 0");
    REFUSED(tks_put(w, "T", cells, TKS_FLOAT64, -1, SHAPE, STRIDES), "ndim is -1");
    REFUSED(tks_put(w, "T", cells, TKS_FLOAT64, 16, SHAPE, STRIDES), "ndim is 16");
    REFUSED(tks_put(w, "T", cells, TKS_FLOAT64, 2, negative, STRIDES), "extent -1");
    REFUSED(tks_put(w, "T", cells, TKS_FLOAT64, 2, vast, STRIDES), "out of range");
    REFUSED(tks_put(w, "T", cells, TKS_FLOAT64, 2, other, NULL), "(40, 24)");
    REFUSED(tks_put(w, "T", single, TKS_FLOAT32, 2, SHAPE, NULL), "float32");
    grid[18][4] = NAN;
    REFUSED(tks_put(w, "T", cells, TKS_FLOAT64, 2, SHAPE, STRIDES),
            "field \"T\", step 3: NaN at index (17, 3)");
    grid[18][4] = INFINITY;
    REFUSED(tks_put(w, "T", cells, TKS_FLOAT64, 2, SHAPE, STRIDES), "at index (17, 3)");
    OK(tks_put(w, "T", fill(grid, 3), TKS_FLOAT64, 2, SHAPE, STRIDES));
    REFUSED(tks_put(w, "T", fill(grid, 9), TKS_FLOAT64, 2, SHAPE, STRIDES), "already put");
    REFUSED(tks_end_step(w, NAN), "not finite");
    OK(tks_end_step(w, 1.5));
    put_steps(w, 4, 6);
    OK(tks_close(w));
}

static void bad_pointers(void) {
    int count;
    int64_t ranks[TKS_MAX_DIMS];
    tks_stats stats;
    tks_writer *w = open_writer("a.bp");
    put_steps(w, 0, 6);
    REFUSED(tks_set_attribute(w, "T", NULL, "K"), "`key`");
    REFUSED(tks_set_attribute(w, "T", "units", NULL), "`value`");
    REFUSED(tks_set_attribute(w, "T", "units",
                              "\xb0"
                              "C"),
            "UTF-8");
    REFUSED(tks_set_block(w, "T", 2, NULL, SHAPE), "`global_shape`");
    REFUSED(tks_set_block(w, "T", 2, SHAPE, NULL), "`start`");
    REFUSED(tks_get_stats(w, NULL), "`stats`");
    REFUSED(tks_get_ranks(w, "T", NULL, ranks), "`count`");
    REFUSED(tks_get_ranks(w, "T", &count, NULL), "`ranks`");
    REFUSED(tks_field_count((tks_reader *)w, &count), "not an open reader");
    OK(tks_close(w));

    tks_writer *const dead[] = {w, NULL};
    for (int i = 0; i < 2; ++i) {
        REFUSED(put_step(dead[i], 6), "closed");
        REFUSED(tks_end_step(dead[i], 0), "closed");
        REFUSED(tks_flush(dead[i]), "closed");
        REFUSED(tks_get_stats(dead[i], &stats), "closed");
        REFUSED(tks_close(dead[i]), "closed");
    }
}

static void flood(void) {
    tks_writer *other, *w;
    OK(tks_open(&w, "a.bp", "tolerance=1e-4, Temp.tolerance=1e-5"));
    for (int i = 0; i < 5000; ++i) tks_put(w, "T", NULL, TKS_FLOAT64, 2, SHAPE, NULL);
    tks_open(&other, "/dev/null/b.bp", "tolerance=1e-3");
    put_steps(w, 0, 6);
    OK(tks_close(w));
}

int main(int argc, char **argv) {
    SCENARIO(bad_opens);
    SCENARIO(bad_puts);
    SCENARIO(bad_pointers);
    SCENARIO(flood);
    return 2;
}
