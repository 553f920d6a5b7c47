/* Two threads each pay 100 into one account, with no lock. If both read the balance before either
 * writes it, a payment is lost. */
#include "example.h"

static atomic_ulong balance;

static void pay_in(int id) {
    unsigned long seen = load(id, &balance); /* event 1 */
    store(id, &balance, seen + 100);         /* event 2 */
}

int main(void) {
    initialize_trace("{}");
    run_threads(2, pay_in);
    printf("balance = %lu\n", atomic_load(&balance));
    return 0;
}
