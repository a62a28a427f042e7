#include "fetch.hpp"

#include <pthread.h>
#include <signal.h>
#include <spawn.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cerrno>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <mutex>
#include <optional>
#include <stdexcept>
#include <vector>

namespace tuckerstream {
namespace {

constexpr std::string_view MAGIC = "TKV";
constexpr char OVERRIDE[] = "TUCKERSTREAM_PYTHON";

[[noreturn]] void fail(const std::string &why) {
  throw std::runtime_error("tuckerstream_operator: " + why);
}

std::string interpreter() {
  const char *choice = std::getenv(OVERRIDE);
  return choice && *choice ? choice : TUCKERSTREAM_PYTHON;
}

std::string remedy() {
  return std::string("; run `tuckerstream config --build-plugin` again, or set ") + OVERRIDE +
         " to a Python that has tuckerstream";
}

// The host's, without what would give our Python the host's packages or preloaded libraries.
std::vector<char *> child_environment() {
  static char own_path[] = "PYTHONPATH=" TUCKERSTREAM_PYTHONPATH;
  std::vector<char *> entries{own_path};
  for (char **entry = environ; entry && *entry; ++entry) {
    const std::string_view name(*entry, std::strcspn(*entry, "="));
    if (name != "PYTHONPATH" && name != "PYTHONHOME" && name != "LD_PRELOAD") {
      entries.push_back(*entry);
    }
  }
  entries.push_back(nullptr);
  return entries;
}

// The child process. It ends when our end of the socket closes, as it does however the host ends.
class Fetcher {
 public:
  // The number of bytes in `out`, or nothing if the child has ended.
  std::optional<size_t> ask(const std::string &file, std::string_view reference, char *out) {
    if (socket_ < 0) start();
    const uint64_t sizes[] = {file.size(), reference.size()};
    std::string request(reinterpret_cast<const char *>(sizes), sizeof sizes);
    request.append(file).append(reference);
    struct {
      uint64_t failed, size;
    } reply{};
    if (send_all(request) && receive_all(&reply, sizeof reply)) {
      std::string message(reply.failed ? reply.size : 0, '\0');
      if (receive_all(reply.failed ? message.data() : out, reply.size)) {
        if (reply.failed) fail(message);
        return reply.size;
      }
    }
    leave();
    waitpid(child_, nullptr, 0);
    return {};
  }

  void leave() {
    if (socket_ >= 0) close(socket_);
    socket_ = -1;
  }

 private:
  void start() {
    const std::string python = interpreter();
    const char *command[] = {python.c_str(), "-P", "-m", "tuckerstream.transit.fetcher", nullptr};
    std::vector<char *> environment = child_environment();
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) != 0) {
      fail(std::string("cannot make a socket pair: ") + std::strerror(errno));
    }
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, ends[1], STDIN_FILENO);
    // A signal to the whole job is the host's to answer, and the host may read on.
    sigset_t all;
    sigfillset(&all);
    posix_spawnattr_t attributes;
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setsigmask(&attributes, &all);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK);
    const int error = posix_spawnp(&child_, command[0], &actions, &attributes,
                                   const_cast<char **>(command), environment.data());
    posix_spawnattr_destroy(&attributes);
    posix_spawn_file_actions_destroy(&actions);
    close(ends[1]);
    socket_ = ends[0];
    if (error) {
      leave();
      fail("cannot run " + python + ": " + std::strerror(error) + remedy());
    }
  }

  bool send_all(std::string_view bytes) const {
    while (!bytes.empty()) {
      const ssize_t sent = send(socket_, bytes.data(), bytes.size(), MSG_NOSIGNAL);
      if (sent < 0 && errno != EINTR) return false;
      if (sent > 0) bytes.remove_prefix(sent);
    }
    return true;
  }

  bool receive_all(void *out, size_t size) const {
    for (size_t done = 0; done < size;) {
      const ssize_t got = recv(socket_, static_cast<char *>(out) + done, size - done, 0);
      if (got == 0 || (got < 0 && errno != EINTR)) return false;
      if (got > 0) done += got;
    }
    return true;
  }

  int socket_ = -1;
  pid_t child_ = 0;
};

std::mutex turn;
Fetcher fetcher;

// A forked host must not share the socket, and starts a child of its own.
void watch_forks() {
  const auto in_child = [] {
    fetcher.leave();
    turn.unlock();
  };
  pthread_atfork([] { turn.lock(); }, [] { turn.unlock(); }, in_child);
}

}  // namespace

bool is_reference(std::string_view block) { return block.substr(0, MAGIC.size()) == MAGIC; }

size_t fetch(const std::string &file, std::string_view reference, char *out) {
  static std::once_flag once;
  std::call_once(once, watch_forks);
  const std::lock_guard lock(turn);
  auto size = fetcher.ask(file, reference, out);
  if (!size) size = fetcher.ask(file, reference, out);  // it may have been killed while idle
  if (!size) fail(interpreter() + " ended while it was to read the archive" + remedy());
  return *size;
}

}  // namespace tuckerstream
