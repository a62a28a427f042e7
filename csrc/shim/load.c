/* Loading Python and the bridge, once. */
#include <dlfcn.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "shim.h"

static pathname package; /* the directory above this library's */
static const struct bridge *bridge;
static int outcome;
static char failure[MESSAGE_SIZE];
static bool ours, forked;
static atomic_bool settled;

/* A function of whichever Python the process has, or NULL. */
#define PYTHON_API(result, name, arguments) ((result(*) arguments)dlsym(RTLD_DEFAULT, #name))

/* At load time, as the loader may have used a relative path and the host may change directory. */
__attribute__((constructor)) static void locate_package(void) {
    Dl_info self;
    if (!dladdr(package, &self) || !realpath(self.dli_fname, package)) *package = '\0';
    parent(package);
    parent(package);
}

static void note_fork(void) { forked = true; }

bool embedded(void) { return ours; }

bool loaded_by_parent(void) { return forked; }

static bool python_runs(void) {
    int (*initialized)(void) = PYTHON_API(int, Py_IsInitialized, (void));
    return initialized && initialized();
}

/* Sets `present` if the host is Python or links it. Two of them cannot share a process. */
static int check_host_python(bool *present) {
    const char *(*version)(void) = PYTHON_API(const char *, Py_GetVersion, (void));
    *present = version != NULL;
    if (!version) return TKS_OK;
    trace("the host has Python %s", version());
    if (strncmp(version(), PYTHON_VERSION ".", strlen(PYTHON_VERSION ".")) == 0) return TKS_OK;
    return fail(TKS_ERR_ENVIRONMENT,
                "the host has loaded Python %.*s, but %s was built for Python " PYTHON_VERSION
                ". Install tuckerstream for the host's Python, and link that one.",
                (int)strcspn(version(), " "), version(), package);
}

static int start(void) {
    pathname site, python = "", file;
    bool present, chosen_by_user = false;
    int status;
    trace("package %s", package);
    if (!join(file, package, BRIDGE_FILE)) *file = '\0';
    strcpy(site, package);
    parent(site);

    if ((status = check_host_python(&present))) return status;
    if (!python_runs() && (status = find_interpreter(site, python, &chosen_by_user))) return status;
    if (!present && (status = load_libpython(python))) return status;

    void *library = dlopen(file, RTLD_NOW | RTLD_LOCAL);
    const struct bridge *(*table)(void) =
        library ? (const struct bridge *(*)(void))dlsym(library, "tuckerstream_bridge") : NULL;
    if (!table)
        return fail(TKS_ERR_ENVIRONMENT,
                    "cannot load the bridge to the Python interpreter %s (%s). Leave "
                    "libtuckerstream.so where pip put it, or install tuckerstream again.",
                    python, dlerror());
    trace("loaded %s", file);

    bridge = table();
    if ((status = bridge->start(python, chosen_by_user ? NULL : site, fail, &ours))) return status;
    trace("running in %s", ours ? python : "the host's interpreter");
    if (ours) pthread_atfork(NULL, NULL, note_fork); /* a Python host looks after its own forks */
    return TKS_OK;
}

static void start_and_remember(void) {
    if ((outcome = start())) strcpy(failure, tks_last_error());
    settled = true;
}

/* A caller that holds the GIL must not keep it while waiting for a thread that is importing. */
static void start_once(void) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    if (!python_runs()) {
        pthread_once(&once, start_and_remember);
        return;
    }
    const int held = PYTHON_API(int, PyGILState_Ensure, (void))();
    void *thread = PYTHON_API(void *, PyEval_SaveThread, (void))();
    pthread_once(&once, start_and_remember);
    PYTHON_API(void, PyEval_RestoreThread, (void *))(thread);
    PYTHON_API(void, PyGILState_Release, (int))(held);
}

int load(const struct bridge **out) {
    if (forked)
        return fail(TKS_ERR_ENVIRONMENT,
                    "a forked process cannot use the library once its parent "
                    "has. Fork before the first tks_open.");
    if (!settled) start_once();
    *out = bridge;
    return outcome ? fail(outcome, "%s", failure) : TKS_OK;
}
