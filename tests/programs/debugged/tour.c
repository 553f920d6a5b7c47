/* Something of everything that a debugger must show. The argument picks how it ends. */
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

static pthread_mutex_t left = PTHREAD_MUTEX_INITIALIZER, right = PTHREAD_MUTEX_INITIALIZER;
static pthread_barrier_t both;
static __thread long own = 7;
long total, limit = 3, handled;

static double half(double value)
{
    return value / 2; /* @half */
}

static long mix(long seed)
{
    for (int round = 0; round < 20; round++) /* @mix */
        seed = seed * 31 + round;
    return seed;
}

static void *work(void *number)
{
    own = (long)number;
    for (long round = 0; round < limit; round++) { /* @limit */
        pthread_mutex_lock(&left); /* @lock */
        total += own; /* @add */
        pthread_mutex_unlock(&left);
    }
    return NULL;
}

static void *cross(void *unused)
{
    pthread_mutex_lock(&right);
    pthread_barrier_wait(&both);
    pthread_mutex_lock(&left); /* @cross */
    return unused;
}

static void handle(int signal)
{
    handled = signal; /* @handle */
}

int main(int argc, char **argv)
{
    const char *ending = argc > 1 ? argv[1] : "";
    char word[16] = "";
    if (scanf("%15s", word) == 1) printf("read %s\n", word);
    fflush(stdout);

    pthread_t threads[2];
    pthread_create(&threads[0], NULL, work, (void *)10); /* @create */
    pthread_create(&threads[1], NULL, work, (void *)200);
    pthread_join(threads[0], NULL); /* @join */
    pthread_join(threads[1], NULL); /* @joined */
    double part = half(total); /* @call */
    long mixed = mix(total); /* @after */

    if (!strcmp(ending, "deadlock")) {
        pthread_barrier_init(&both, NULL, 2);
        pthread_create(&threads[0], NULL, cross, NULL);
        pthread_mutex_lock(&left);
        pthread_barrier_wait(&both);
        pthread_mutex_lock(&right);
    } else if (!strcmp(ending, "signals")) {
        signal(SIGUSR1, handle);
        raise(SIGUSR1);
        if (fork() == 0) _exit(half(8));
        int status;
        wait(&status);
        printf("child %d\n", WEXITSTATUS(status));
        fflush(stdout);
        *(volatile long *)8 = mixed; /* @crash */
    } else if (!strcmp(ending, "spin")) {
        puts("spinning");
        fflush(stdout);
        for (;;) handled++; /* @spin */
    }
    printf("total %ld, part %.1f\n", total, part); /* @print */
    return 0;
}
