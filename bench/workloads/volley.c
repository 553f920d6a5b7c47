/* volley STROKES: two threads that take turns, so that a recording has an ordering for every stroke. */
#include <pthread.h>
#include <semaphore.h>
#include <stdio.h>
#include <stdlib.h>

static sem_t serves[2];
static long strokes, played;

static void *play(void *argument) {
    long self = (long)argument;
    for (long stroke = self; stroke < strokes; stroke += 2) {
        sem_wait(&serves[self]);
        played++;
        sem_post(&serves[!self]);
    }
    return NULL;
}

int main(int argc, char **argv) {
    strokes = argc > 1 ? atol(argv[1]) : 0;
    sem_init(&serves[0], 0, 1);
    sem_init(&serves[1], 0, 0);
    pthread_t other;
    pthread_create(&other, NULL, play, (void *)1);
    play((void *)0);
    pthread_join(other, NULL);
    printf("%ld\n", played);
}
