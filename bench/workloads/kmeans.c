/* kmeans THREADS POINTS: Lloyd's algorithm on generated points. The threads meet at a barrier twice a round.
 * All sums are integers, so the result depends on POINTS alone. */
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { DIMENSIONS = 4, CLUSTERS = 32, ROUNDS = 20, MOST_THREADS = 64 };

struct sums {
    int64_t coordinates[CLUSTERS][DIMENSIONS], members[CLUSTERS];
};

static long threads, count;
static int32_t (*points)[DIMENSIONS], means[CLUSTERS][DIMENSIONS];
static struct sums total;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_barrier_t barrier;

static void generate(int32_t *point, uint64_t index)
{
    uint64_t bits = (index + 1) * 0x9e3779b97f4a7c15;
    bits = (bits ^ bits >> 31) * 0xd6e8feb86659fd93;
    for (int d = 0; d < DIMENSIONS; d++) point[d] = bits >> (16 * d + 4) & 1023;
}

static int nearest(const int32_t *point)
{
    int best = 0, least = INT32_MAX;
    for (int c = 0; c < CLUSTERS; c++) {
        int distance = 0;
        for (int d = 0; d < DIMENSIONS; d++) distance += (point[d] - means[c][d]) * (point[d] - means[c][d]);
        if (distance < least) least = distance, best = c;
    }
    return best;
}

static void add_to_total(const struct sums *own)
{
    pthread_mutex_lock(&lock);
    for (int c = 0; c < CLUSTERS; c++) {
        total.members[c] += own->members[c];
        for (int d = 0; d < DIMENSIONS; d++) total.coordinates[c][d] += own->coordinates[c][d];
    }
    pthread_mutex_unlock(&lock);
}

static void move_means(void)
{
    for (int c = 0; c < CLUSTERS; c++)
        for (int d = 0; d < DIMENSIONS && total.members[c]; d++) means[c][d] = total.coordinates[c][d] / total.members[c];
    memset(&total, 0, sizeof total);
}

static void *work(void *argument)
{
    long me = (long)argument, start = count * me / threads, end = count * (me + 1) / threads;
    for (long i = start; i < end; i++) generate(points[i], i);
    for (int round = 0; round < ROUNDS; round++) {
        struct sums own = {0};
        for (long i = start; i < end; i++) {
            int c = nearest(points[i]);
            own.members[c]++;
            for (int d = 0; d < DIMENSIONS; d++) own.coordinates[c][d] += points[i][d];
        }
        add_to_total(&own);
        if (pthread_barrier_wait(&barrier) == PTHREAD_BARRIER_SERIAL_THREAD) move_means();
        pthread_barrier_wait(&barrier);
    }
    return NULL;
}

int main(int argc, char **argv)
{
    if (argc != 3 || (threads = atol(argv[1])) < 1 || threads > MOST_THREADS || (count = atol(argv[2])) < 1) return 2;
    if (!(points = malloc(count * sizeof *points))) return 1;
    for (int c = 0; c < CLUSTERS; c++) generate(means[c], c);
    pthread_barrier_init(&barrier, NULL, threads);
    pthread_t handles[MOST_THREADS];
    for (long t = 0; t < threads; t++) pthread_create(&handles[t], NULL, work, (void *)t);
    for (long t = 0; t < threads; t++) pthread_join(handles[t], NULL);

    uint64_t digest = 0;
    for (int c = 0; c < CLUSTERS; c++)
        for (int d = 0; d < DIMENSIONS; d++) digest = digest * 1021 + means[c][d];
    printf("means %016llx\n", (unsigned long long)digest);
}
