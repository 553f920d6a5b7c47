/* Waits on a silent socket, and then on a full one, for longer than the machine takes to call a deadlock. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

static time_t start;

static void report(ssize_t result) {
    if (result < 0 && errno == EAGAIN) printf("%ld hours\n", (time(NULL) - start) / 3600);
    start = time(NULL);
}

int main(void) {
    int ends[2], pipe_ends[2];
    struct timeval limit = {.tv_sec = 4 * 3600};
    static char bytes[4096];
    if (socketpair(AF_UNIX, SOCK_SEQPACKET, 0, ends) || pipe(pipe_ends) || write(pipe_ends[1], bytes, 1) != 1) return 1;
    setsockopt(ends[0], SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit);
    setsockopt(ends[0], SOL_SOCKET, SO_SNDTIMEO, &limit, sizeof limit);
    start = time(NULL);
    report(recv(ends[0], bytes, 1, 0));
    while (send(ends[0], bytes, sizeof bytes, MSG_DONTWAIT) > 0) {}
    report(splice(pipe_ends[0], NULL, ends[0], NULL, 1, 0));
}
