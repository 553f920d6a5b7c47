/* Threads that meet through the kernel: pipes, sockets, signals and output. All of it can be repeated. */
#include "check.h"

#include <arpa/inet.h>
#include <poll.h>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/random.h>
#include <sys/socket.h>

static int ends[2];
static char large[300000];

static void *write_letters(void *self) {
    for (int round = 0; round < 8; round++) CHECK(write(ends[1], &(char){'a' + (long)self}, 1) == 1);
    return NULL;
}
static void *write_then_close(void *unused) {
    together(3, write_letters);
    CHECK(write(ends[1], large, sizeof large) == sizeof large);
    return close(ends[1]), unused;
}
static void pipes(void) {
    CHECK(!pipe(ends));
    CHECK(poll(&(struct pollfd){.fd = ends[0], .events = POLLIN}, 1, 3600000) == 0);
    pthread_t writer = spawn(write_then_close, 0);
    char letters[25] = "", rest[5000];
    for (int index = 0; index < 24; index++) CHECK(read(ends[0], &letters[index], 1) == 1);
    size_t total = 0;
    for (ssize_t size; (size = read(ends[0], rest, sizeof rest)) > 0;) total += size;
    CHECK(total == sizeof large);
    join(writer), puts(letters);
}

static struct sockaddr_in address;
static void *client(void *self) {
    int server = socket(AF_INET, SOCK_STREAM, 0);
    char letter = 'a' + (long)self;
    CHECK(!connect(server, (void *)&address, sizeof address));
    CHECK(send(server, &letter, 1, 0) == 1 && recv(server, &letter, 1, 0) == 1);
    return printf("client %ld was number %d\n", (long)self, letter), close(server), NULL;
}
static void *clients(void *unused) { return together(3, client), unused; }
static void sockets(void) {
    int listener = socket(AF_INET, SOCK_STREAM, 0), epoll = epoll_create1(0);
    address = (struct sockaddr_in){.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    CHECK(!bind(listener, (void *)&address, sizeof address) && !listen(listener, 8));
    getsockname(listener, (void *)&address, &(socklen_t){sizeof address});
    epoll_ctl(epoll, EPOLL_CTL_ADD, listener, &(struct epoll_event){EPOLLIN, {.fd = listener}});
    pthread_t thread = spawn(clients, 0);
    for (char served = 0, letter; served < 3;) {
        struct epoll_event event;
        CHECK(epoll_wait(epoll, &event, 1, -1) == 1);
        int fd = event.data.fd;
        if (fd == listener) {
            fd = accept(listener, NULL, NULL);
            epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &(struct epoll_event){EPOLLIN, {.fd = fd}});
        } else {
            served++;
            CHECK(read(fd, &letter, 1) == 1 && write(fd, &served, 1) == 1 && !close(fd));
        }
    }
    join(thread);
}

static sigset_t awaited;
static void *await_signal(void *unused) {
    int signal;
    return (void)unused, sigwait(&awaited, &signal), (void *)(long)signal;
}
static void *chatter(void *self) {
    for (int round = 0; round < 5; round++) printf("%ld:%d ", (long)self, rand() % 10);
    return NULL;
}
static void signals_and_output(void) {
    sigemptyset(&awaited), sigaddset(&awaited, SIGUSR1);
    pthread_sigmask(SIG_BLOCK, &awaited, NULL);
    pthread_t waiter = spawn(await_signal, 0);
    together(3, chatter), puts("");
    CHECK(!pthread_kill(waiter, SIGUSR1) && join(waiter) == SIGUSR1);
}

static void *look_round(void *self) {
    unsigned drawn, read_in;
    FILE *device = fopen("/dev/urandom", "r");
    CHECK(getrandom(&drawn, sizeof drawn, 0) == sizeof drawn && fread(&read_in, sizeof read_in, 1, device) == 1);
    struct timespec now = in_seconds(CLOCK_REALTIME, 0);
    printf("%ld: id %d, stack %p, heap %p %p, random %x %x, time %ld.%09ld\n", (long)self, gettid(), (void *)&now,
           malloc(24), malloc(1 << 20), drawn, read_in, now.tv_sec, now.tv_nsec);
    return NULL;
}
static void world(void) { look_round((void *)-1), together(3, look_round); }

MAIN(CASE(pipes), CASE(sockets), CASE(signals_and_output), CASE(world))
