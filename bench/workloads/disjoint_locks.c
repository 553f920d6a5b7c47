/* disjoint_locks THREADS STEPS: each thread does all its work in critical sections, under a lock of its own. */
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

enum { SECTIONS = 40, MOST_THREADS = 64 };

static long steps;
static struct account {
    _Alignas(128) pthread_mutex_t lock;
    uint64_t state;
} accounts[MOST_THREADS];

static void *work(void *argument)
{
    struct account *account = argument;
    for (int section = 0; section < SECTIONS; section++) {
        pthread_mutex_lock(&account->lock);
        uint64_t state = account->state;
        for (long step = 0; step < steps / SECTIONS; step++) state = (state ^ state >> 29) * 0x9e3779b97f4a7c15;
        account->state = state;
        pthread_mutex_unlock(&account->lock);
    }
    return NULL;
}

int main(int argc, char **argv)
{
    long threads;
    if (argc != 3 || (threads = atol(argv[1])) < 1 || threads > MOST_THREADS) return 2;
    steps = atol(argv[2]);
    pthread_t handles[MOST_THREADS];
    for (long t = 0; t < threads; t++) {
        accounts[t] = (struct account){PTHREAD_MUTEX_INITIALIZER, t + 1};
        pthread_create(&handles[t], NULL, work, &accounts[t]);
    }
    uint64_t digest = 0;
    for (long t = 0; t < threads; t++) pthread_join(handles[t], NULL), digest = digest * 1021 + accounts[t].state;
    printf("states %016llx\n", (unsigned long long)digest);
}
