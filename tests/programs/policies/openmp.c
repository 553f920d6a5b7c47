/* Checks OpenMP's constructs, and prints a signature of who did what. */
#include <assert.h>
#include <omp.h>
#include <stdio.h>

enum { N = 101 };

static unsigned long signature;
static int visits[N], next_in_order;

static void visit(int i)
{
    for (volatile int spin = 0; spin < 20000; spin++) {}
#pragma omp critical(signing)
    visits[i]++, signature = signature * 31 + omp_get_thread_num();
}

static int fibonacci(int n)
{
    int a, b;
    if (n < 2) return n;
#pragma omp task shared(a)
    a = fibonacci(n - 1);
    b = fibonacci(n - 2);
#pragma omp taskwait
    return a + b;
}

int main(int argc, char **argv)
{
    omp_lock_t lock;
    omp_nest_lock_t nested;
    omp_init_lock(&lock), omp_init_nest_lock(&nested);
    omp_set_num_threads(4);
    int sum = 0, members = 0, sections = 0, last = -1;
    volatile unsigned long long huge = 1ULL << 63;
#pragma omp parallel for schedule(dynamic, 3)
    for (int i = 0; i < N; i++) visit(i);
#pragma omp parallel reduction(+ : sum, members)
    {
        assert(omp_in_parallel() && omp_get_num_threads() == 4);
        members++;
#pragma omp for schedule(guided) nowait
        for (int i = N - 1; i >= 0; i--) visit(i), sum += i;
#pragma omp for schedule(runtime) nowait lastprivate(last)
        for (unsigned long long i = huge; i < huge + 2 * N; i += 2) visit(last = (i - huge) / 2);
#pragma omp for ordered schedule(dynamic, 2)
        for (int i = 0; i < N; i++) {
#pragma omp ordered
            assert(next_in_order++ == i);
        }
#pragma omp for ordered schedule(static, 7)
        for (int i = N; i < 2 * N; i++) {
#pragma omp ordered
            assert(next_in_order++ == i);
        }
        int copied;
#pragma omp single copyprivate(copied)
        copied = fibonacci(10);
        assert(copied == 55);
#pragma omp sections
        {
#pragma omp section
            omp_set_lock(&lock), sections += 1, omp_unset_lock(&lock);
#pragma omp section
            omp_set_lock(&lock), sections += 2, omp_unset_lock(&lock);
        }
        omp_set_nest_lock(&nested);
        assert(omp_test_nest_lock(&nested) == 2);
        omp_unset_nest_lock(&nested), omp_unset_nest_lock(&nested);
#pragma omp parallel
        assert(omp_get_num_threads() == 1 && omp_get_level() == 2 && omp_get_team_size(1) == 4);
    }
#pragma omp parallel for num_threads(3)
    for (int i = 0; i < N; i++) visit(i);
    if (argc > 1) {
#pragma omp parallel for ordered(1)
        for (int i = 0; i < N; i++) {
#pragma omp ordered depend(source)
        }
    }
    for (int i = 0; i < N; i++) assert(visits[i] == 4);
    assert(sum == N * (N - 1) / 2 && members == 4 && sections == 3 && last == N - 1 && next_in_order == 2 * N);
    printf("%lx\n", signature);
}
