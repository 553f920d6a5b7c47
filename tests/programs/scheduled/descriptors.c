/* Threads that each make sockets and pipes, and the numbers that they are given. */
#include <pthread.h>
#include <stdio.h>
#include <sys/socket.h>
#include <unistd.h>

enum { THREADS = 4, ROUNDS = 40 };

static pthread_barrier_t start;

static void *make(void *unused) {
    unsigned long numbers = 0;
    pthread_barrier_wait(&start);
    for (int round = 0; round < ROUNDS; round++) {
        int ends[2];
        if (pipe(ends) != 0) _exit(1);
        numbers = (numbers * 31 + ends[0]) * 31 + socket(AF_UNIX, SOCK_STREAM, 0);
    }
    return (void *)numbers;
}

int main(void) {
    pthread_t threads[THREADS];
    pthread_barrier_init(&start, NULL, THREADS);
    for (int id = 0; id < THREADS; id++) pthread_create(&threads[id], NULL, make, NULL);
    for (int id = 0; id < THREADS; id++) {
        void *numbers;
        pthread_join(threads[id], &numbers);
        printf("%p\n", numbers);
    }
}
