/* Polls with no timeout while a timerfd is set. No signal is sent, so no poll may be interrupted. */
#include "../scheduled/check.h"

#include <poll.h>
#include <sys/select.h>
#include <sys/timerfd.h>

enum { ROUNDS = 40, WATCHED = 500 };

static void *idle(void *unused) { return unused; }

int main(void) {
    static struct pollfd watched[WATCHED];
    int ends[2], timer = timerfd_create(CLOCK_MONOTONIC, 0);
    CHECK(!pipe(ends));
    together(1, idle);
    // A long list keeps the thread in the kernel for most of the time.
    for (int index = 0; index < WATCHED; index++) watched[index] = (struct pollfd){.fd = ends[0], .events = POLLIN};
    for (int round = 0; round < ROUNDS; round++) {
        timerfd_settime(timer, 0, &(struct itimerspec){.it_value.tv_nsec = 900000}, NULL);
        for (int count = 0; count < 150; count++) CHECK(poll(watched, WATCHED, 0) == 0);
        CHECK(select(0, NULL, NULL, NULL, &(struct timeval){0}) == 0);
    }
}
