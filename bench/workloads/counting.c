/* Two threads make the given number of events between them, on one counter. For going back under gdb. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

volatile long counter, halfway;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

__attribute__((noinline)) void middle(void) { halfway = 1; }
__attribute__((noinline)) void end(void) { printf("%ld\n", counter); }

/* A round is four events. */
static void *count(void *rounds)
{
    for (long round = 0; round < (long)rounds; round++) {
        pthread_mutex_lock(&lock);
        if (++counter == (long)rounds) middle();
        pthread_mutex_unlock(&lock);
    }
    return NULL;
}

int main(int argc, char **argv)
{
    pthread_t threads[2];
    long rounds = (argc > 1 ? atol(argv[1]) : 8) / 8;
    for (int i = 0; i < 2; i++) pthread_create(&threads[i], NULL, count, (void *)rounds);
    for (int i = 0; i < 2; i++) pthread_join(threads[i], NULL);
    end();
}
