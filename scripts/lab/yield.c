/* MPICH spins while it waits, so with more ranks than cores a job crawls at the scheduler's pace.
 * Preloaded into tests and benchmarks, this gives up the processor whenever a poll finds nothing. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <poll.h>
#include <sched.h>
#include <sys/epoll.h>

#define YIELD_WHEN_IDLE(type, name, parameters, arguments, would_block) \
  type name parameters {                                                \
    static type(*next) parameters;                                      \
    if (!next) next = dlsym(RTLD_NEXT, #name);                          \
    if (!next) next = dlsym(dlopen("libucp.so.0", RTLD_LAZY), #name);   \
    type events = next arguments;                                       \
    if (events == 0 && !(would_block)) sched_yield();                   \
    return events;                                                      \
  }

YIELD_WHEN_IDLE(unsigned, ucp_worker_progress, (void *worker), (worker), 0)
YIELD_WHEN_IDLE(int, poll, (struct pollfd *set, nfds_t n, int wait), (set, n, wait), wait)
YIELD_WHEN_IDLE(int, epoll_wait, (int set, struct epoll_event *out, int n, int wait), (set, out, n, wait), wait)
