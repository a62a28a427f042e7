/* Which Python to run, and where its shared library is. No process is started to find out. */
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "shim.h"

#define PYTHON "python" PYTHON_VERSION
#define LIBPYTHON "lib" PYTHON PYTHON_ABI_FLAGS ".so.1.0"
#define OVERRIDE "TUCKERSTREAM_PYTHON"

bool join(pathname out, const char *directory, const char *name) {
  return snprintf(out, PATH_MAX, "%s/%s", directory, name) < PATH_MAX;
}

void parent(pathname directory) {
  char *slash = strrchr(directory, '/');
  *(slash ? slash : directory) = '\0';
}

static bool runnable(const char *file) {
  struct stat status;
  const bool found = stat(file, &status) == 0 && S_ISREG(status.st_mode) && access(file, X_OK) == 0;
  trace("interpreter %s: %s", file, found ? "found" : "not there");
  return found;
}

static bool search_path(const char *name, pathname python) {
  for (const char *rest = getenv("PATH"); rest && *rest; rest += *rest == ':') {
    const int length = (int)strcspn(rest, ":");
    if (*rest == '/' && snprintf(python, PATH_MAX, "%.*s/%s", length, rest, name) < PATH_MAX &&
        runnable(python))
      return true;
    rest += length;
  }
  return false;
}

/* Not by realpath: an environment's interpreter is a link that leads out of it. */
static bool find_named(const char *name, pathname python) {
  pathname here;
  if (!strchr(name, '/')) return search_path(name, python);
  if (*name == '/') return join(python, "", name + 1) && runnable(python);
  return getcwd(here, sizeof here) && join(python, here, name) && runnable(python);
}

/* `site` is PREFIX/lib/pythonX.Y/site-packages, unless pip was given --target. */
int find_interpreter(const char *site, pathname python, bool *chosen_by_user) {
  const char *choice = getenv(OVERRIDE);
  *chosen_by_user = choice && *choice;
  if (*chosen_by_user)
    return find_named(choice, python) ? TKS_OK
                                      : fail(TKS_ERR_ENVIRONMENT,
                                             OVERRIDE
                                             " is %s, which is not an executable file. Set it to a "
                                             "Python " PYTHON_VERSION
                                             " interpreter, such as VENV/bin/python, or unset it.",
                                             choice);

  pathname prefix, marker;
  strcpy(prefix, site);
  for (int level = 0; level < 3; ++level) parent(prefix);
  if (join(python, prefix, "bin/" PYTHON) && runnable(python)) return TKS_OK;
  if (join(python, prefix, "bin/python") && join(marker, prefix, "pyvenv.cfg") &&
      access(marker, F_OK) == 0)
    return runnable(python)
               ? TKS_OK
               : fail(TKS_ERR_ENVIRONMENT,
                      "the Python interpreter %s is missing, or is a link to one that is. "
                      "Create that environment again, or set " OVERRIDE " to another.",
                      python);

  /* Installed apart from its interpreter: --user, --target, or Debian's /usr/local. */
  if (find_named(BUILD_PYTHON, python) || search_path(PYTHON, python)) return TKS_OK;
  return fail(TKS_ERR_ENVIRONMENT,
              "found no Python interpreter for %s: tried %s/bin/" PYTHON
              ", %s and the PATH. "
              "Set " OVERRIDE " to a Python " PYTHON_VERSION " interpreter.",
              site, prefix, BUILD_PYTHON);
}

/* The `home` in pyvenv.cfg: the directory of the interpreter that an environment was made from. */
static bool read_home(const char *python, pathname home) {
  pathname prefix, name, line;
  strcpy(prefix, python);
  parent(prefix);
  parent(prefix);
  FILE *file = join(name, prefix, "pyvenv.cfg") ? fopen(name, "re") : NULL;
  if (!file) return false;
  int value = 0;
  while (!value && fgets(line, sizeof line, file)) sscanf(line, " home = %n", &value);
  fclose(file);
  line[value ? strcspn(line, "\r\n") : 0] = '\0';
  return value && realpath(line + value, home);
}

static bool open_library(const char *bin, char *cause) {
  static const char *const places[] = {"../lib/" LIBPYTHON, "../lib64/" LIBPYTHON,
                                       "../lib/" MULTIARCH "/" LIBPYTHON};
  for (size_t i = 0; i < sizeof places / sizeof *places; ++i) {
    pathname library;
    if (!join(library, bin, places[i])) continue;
    /* Global, because extension modules do not name the library that they need. */
    if (dlopen(library, RTLD_NOW | RTLD_GLOBAL)) {
      trace("loaded %s", library);
      return true;
    }
    const char *error = dlerror();
    trace("%s", error);
    if (access(library, F_OK) == 0) snprintf(cause, MESSAGE_SIZE, "%s", error);
  }
  return false;
}

int load_libpython(const char *python) {
  char cause[MESSAGE_SIZE] = "it has no " LIBPYTHON;
  pathname bin;
  if (realpath(python, bin)) {
    parent(bin);
    if (open_library(bin, cause)) return TKS_OK;
  }
  if (read_home(python, bin) && open_library(bin, cause)) return TKS_OK;
  return fail(TKS_ERR_ENVIRONMENT,
              "the Python interpreter %s cannot be embedded: %s. It must be Python " PYTHON_VERSION
              " with a shared library (Debian: apt-get install lib" PYTHON
              "; conda: conda install libpython=" PYTHON_VERSION
              "; from source: --enable-shared). " OVERRIDE " chooses another interpreter.",
              python, cause);
}
