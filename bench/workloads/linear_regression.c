/* linear_regression THREADS POINTS: fits a line to generated points. Main takes a share of the work, and the
 * threads meet only at the joins. All sums are integers, so the result depends on POINTS alone. */
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

enum { MOST_THREADS = 64 };

static long threads, count;
static struct sums {
    int64_t x, y, xx, xy;
} shares[MOST_THREADS];

static void *work(void *argument)
{
    long me = (long)argument, end = count * (me + 1) / threads;
    struct sums own = {0};
    for (long i = count * me / threads; i < end; i++) {
        uint64_t bits = i * 0x9e3779b97f4a7c15;
        bits = (bits ^ bits >> 31) * 0xd6e8feb86659fd93;
        int64_t x = bits >> 56, y = 3 * x + (bits >> 32 & 63);
        own.x += x, own.y += y, own.xx += x * x, own.xy += x * y;
    }
    shares[me] = own;
    return NULL;
}

int main(int argc, char **argv)
{
    if (argc != 3 || (threads = atol(argv[1])) < 1 || threads > MOST_THREADS || (count = atol(argv[2])) < 2) return 2;
    pthread_t handles[MOST_THREADS];
    for (long t = 1; t < threads; t++) pthread_create(&handles[t], NULL, work, (void *)t);
    work(0);
    struct sums all = shares[0];
    for (long t = 1; t < threads; t++) {
        pthread_join(handles[t], NULL);
        all.x += shares[t].x, all.y += shares[t].y, all.xx += shares[t].xx, all.xy += shares[t].xy;
    }
    double n = count, slope = (n * all.xy - (double)all.x * all.y) / (n * all.xx - (double)all.x * all.x);
    printf("y = %.6f x + %.6f\n", slope, (all.y - slope * all.x) / n);
}
