// The C++ header: ownership, exceptions, and every call.
#include "field.h"

#include <tuckerstream.hpp>

template <class Call> static void throws(tks_status status, const char *words, Call call) {
    try {
        call();
    } catch (const tks::Error &error) {
        CHECK(error.status() == status && strstr(error.what(), words));
        return;
    }
    CHECK(!"thrown");
}

static std::unique_ptr<tks::Writer> global;  // destroyed after the library's exit handler has run

int main() {
    const tks::Dims shape{NY, NX}, strides{STRIDES[0], STRIDES[1]};
    Grid grid;
    throws(TKS_ERR_REFUSED, "tolerance", [] { tks::Writer("a.bp", ""); });
    {
        tks::Writer first("a.bp", "tolerance=1e-4");
        tks::Writer w = std::move(first);
        throws(TKS_ERR_REFUSED, "NULL", [&] { first.flush(); });
        w.set_attribute("T", "units", "K");
        for (int step = 0; step < 6; ++step) {
            w.put("T", fill(grid, step), shape, strides);
            w.put("step", step);
            w.end_step(0.5 * step);
        }
        throws(TKS_ERR_REFUSED, "one per axis", [&] { w.put("T", grid[0], shape, {8}); });
        w.flush();
        CHECK(w.stats().steps == 6 && w.stats().stored_bytes > 0 && w.ranks("step").empty());
    }

    const tks::Reader r("a.bp");
    CHECK((r.fields() == std::vector<std::string>{"T", "step"}));
    CHECK(r.info("step").type == TKS_INT32 && r.time("T", 3) == 1.5 && r.shape("T", 0) == shape);
    double box[2][3];
    long step;
    r.read("T", 2, box[0], {2, 3}, {}, {4, 5});
    r.read("step", 4, &step, {});
    CHECK(fabs(box[1][2] - 16.0 / (16 + 7 + 2 * 5 + 3 * 2)) < 1e-3 && step == 4);
    throws(TKS_ERR_STORAGE, "none.bp", [] { tks::Reader("none.bp"); });

    global.reset(new tks::Writer("b.bp", "tolerance=1e-4"));
    std::vector<float> saddle;
    for (int i = 0; i < 10 * 20 * 30; ++i) saddle.push_back(99 + i % 30 * (i / 30 % 20));
    global->put("saddle", saddle.data(), {10, 20, 30});
    put_steps(global->get(), 0, 6);
    CHECK((global->ranks("saddle") == tks::Dims{1, 2, 2}));
}
