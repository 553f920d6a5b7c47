/* A threaded epoll server on the loopback. Each reply depends on the order of all requests before it.
 *
 * Arguments: where the clients are (`threads`, `processes` or `absent`), and the requests of each.
 * It ends when they are served and its input has ended. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/wait.h>
#include <unistd.h>

enum { CLIENTS = 4, WORKERS = 2 };

static struct sockaddr_in address = {.sin_family = AF_INET};
static int requests, polls[WORKERS];
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static unsigned history, served;

static int checked(int result, const char *what) {
    if (result < 0) perror(what), exit(1);
    return result;
}

static int dial(void) {
    int fd = checked(socket(AF_INET, SOCK_STREAM, 0), "socket");
    checked(connect(fd, (struct sockaddr *)&address, sizeof address), "connect");
    return fd;
}

static void converse(int fd, unsigned word) {
    for (int sent = 0; sent < requests; sent++) {
        checked(write(fd, &word, sizeof word), "write");
        checked(recv(fd, &word, sizeof word, MSG_WAITALL) - 1, "recv");
    }
    close(fd);
}

static void *client(void *argument) {
    converse(dial(), (long)argument);
    return NULL;
}

static void *worker(void *argument) {
    for (int open = CLIENTS / WORKERS; open > 0;) {
        struct epoll_event events[CLIENTS];
        int ready = checked(epoll_wait(polls[(long)argument], events, CLIENTS, -1), "epoll_wait");
        for (int index = 0; index < ready; index++) {
            int fd = events[index].data.fd;
            unsigned word;
            if (checked(read(fd, &word, sizeof word), "read") == 0) {
                close(fd), open--;
                continue;
            }
            pthread_mutex_lock(&lock);
            word = history = (history * 31 + word) * 2654435761u + fd;
            printf("%u %08x\n", ++served, history);
            fflush(stdout);
            pthread_mutex_unlock(&lock);
            checked(write(fd, &word, sizeof word), "write");
        }
    }
    return NULL;
}

int main(int argc, char **argv) {
    const char *where = argc > 1 ? argv[1] : "threads";
    requests = argc > 2 ? atoi(argv[2]) : 25;
    int listener = checked(socket(AF_INET, SOCK_STREAM, 0), "socket");
    socklen_t length = sizeof address;
    address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    checked(bind(listener, (struct sockaddr *)&address, length), "bind");
    checked(getsockname(listener, (struct sockaddr *)&address, &length), "getsockname");
    checked(listen(listener, CLIENTS), "listen");
    /* Other processes are not replicated, so they must come in the same order in both machines by themselves. */
    for (int index = 0; index < CLIENTS && !strcmp(where, "processes"); index++) {
        int fd = dial();
        if (checked(fork(), "fork") == 0) converse(fd, index), _exit(0);
        close(fd);
    }

    pthread_t threads[WORKERS + CLIENTS];
    long count = 0;
    for (; count < WORKERS; count++) {
        polls[count] = checked(epoll_create1(0), "epoll_create1");
        pthread_create(&threads[count], NULL, worker, (void *)count);
    }
    for (; count < WORKERS + CLIENTS && !strcmp(where, "threads"); count++)
        pthread_create(&threads[count], NULL, client, (void *)(count - WORKERS));
    for (int index = 0; index < CLIENTS; index++) {
        struct epoll_event event = {EPOLLIN, {.fd = checked(accept(listener, NULL, NULL), "accept")}};
        checked(epoll_ctl(polls[index % WORKERS], EPOLL_CTL_ADD, event.data.fd, &event), "epoll_ctl");
    }
    while (count > 0) pthread_join(threads[--count], NULL);
    while (wait(NULL) > 0) {}
    getchar();
}
