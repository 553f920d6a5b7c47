/* kernels NAME PASSES: two threads that compute. Only in `contended` do they share much.
 * Prints a checksum, and then the seconds that the passes took after one that warms up. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { THREADS = 2, N = 128, BODIES = 1024, CELLS = 1 << 16, BUCKETS = 1024 };

static double a[N][N], b[N][N], product[N][N];
static struct { double x, y, z, mass; } bodies[BODIES];
static double forces[BODIES];
static unsigned keys[CELLS];
static struct { _Alignas(64) unsigned counts[BUCKETS]; } histograms[THREADS];

static pthread_barrier_t barrier;
static void (*kernel)(int self);
static int passes;
static double started, seconds;

static void matrix(int self) {
    for (int row = self * N / THREADS; row < (self + 1) * N / THREADS; row++)
        for (int column = 0; column < N; column++) {
            double sum = 0;
            for (int k = 0; k < N; k++) sum += a[row][k] * b[column][k];
            product[row][column] += sum;
        }
}

static void gravity(int self) {
    for (int one = self * BODIES / THREADS; one < (self + 1) * BODIES / THREADS; one++) {
        double x = bodies[one].x, y = bodies[one].y, z = bodies[one].z, force = 0;
        for (int other = 0; other < BODIES; other++) {
            double dx = bodies[other].x - x, dy = bodies[other].y - y, dz = bodies[other].z - z;
            double squared = dx * dx + dy * dy + dz * dz + 1;
            force += bodies[other].mass / (squared * __builtin_sqrt(squared));
        }
        forces[one] += force;
    }
}

static void histogram(int self) {
    for (int repeat = 0; repeat < 16; repeat++)
        for (int cell = self * CELLS / THREADS; cell < (self + 1) * CELLS / THREADS; cell++) {
            unsigned hash = keys[cell] + repeat;
            for (int round = 0; round < 4; round++) hash = (hash ^ hash >> 15) * 2246822519u;
            histograms[self].counts[hash >> 22]++;
        }
}

/* Both count into the same 16 cache lines. */
static void contended(int self) {
    for (int repeat = 0; repeat < 8; repeat++)
        for (int cell = self * CELLS / THREADS; cell < (self + 1) * CELLS / THREADS; cell++)
            __atomic_fetch_add(&histograms[0].counts[keys[cell] >> 24], 1, __ATOMIC_RELAXED);
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static void *work(void *argument) {
    int self = (long)argument;
    kernel(self);
    pthread_barrier_wait(&barrier);
    if (self == 0) started = now();
    pthread_barrier_wait(&barrier);
    for (int pass = 0; pass < passes; pass++) kernel(self);
    pthread_barrier_wait(&barrier);
    if (self == 0) seconds = now() - started;
    return NULL;
}

int main(int argc, char **argv) {
    if (argc != 3) return 2;
    kernel = !strcmp(argv[1], "matrix") ? matrix : !strcmp(argv[1], "gravity") ? gravity : histogram;
    if (!strcmp(argv[1], "contended")) kernel = contended;
    passes = atoi(argv[2]);
    for (int cell = 0; cell < N * N; cell++) a[cell / N][cell % N] = cell % 7, b[cell / N][cell % N] = cell % 5;
    for (int body = 0; body < BODIES; body++)
        bodies[body].x = body % 11, bodies[body].y = body % 13, bodies[body].z = body % 17, bodies[body].mass = body;
    for (int cell = 0; cell < CELLS; cell++) keys[cell] = cell * 2654435761u;

    pthread_t threads[THREADS];
    pthread_barrier_init(&barrier, NULL, THREADS);
    for (long self = 0; self < THREADS; self++) pthread_create(&threads[self], NULL, work, (void *)self);
    for (int self = 0; self < THREADS; self++) pthread_join(threads[self], NULL);

    double sum = 0;
    for (int cell = 0; cell < N * N; cell++) sum += product[cell / N][cell % N];
    for (int body = 0; body < BODIES; body++) sum += forces[body];
    for (int bucket = 0; bucket < BUCKETS; bucket++)
        sum += (double)bucket * (histograms[0].counts[bucket] + histograms[1].counts[bucket]);
    printf("%.10g\n%.9f\n", sum, seconds);
}
