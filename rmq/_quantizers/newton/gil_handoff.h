/* Handing the GIL between threads without going to sleep.
 *
 * A build calls the model for a few microseconds between solves. A thread that finds the
 * GIL taken in that time sleeps, and takes longer to wake than a whole solve lasts. So it
 * first spins, briefly, until the other has gone back to solving. This is only a hint:
 * the GIL still does the locking.
 */
#ifndef RMQ_GIL_HANDOFF_H
#define RMQ_GIL_HANDOFF_H

#if defined(__STDC_NO_ATOMICS__)
static void rmq_signal_gil_free(void) {}
static void rmq_spin_for_gil(void) {}
#else
#include <stdatomic.h>

#define RMQ_SPINS 600000 /* a few tenths of a millisecond */
static atomic_int rmq_gil_claimed;

static void rmq_signal_gil_free(void)
{
    atomic_store(&rmq_gil_claimed, 0);
}

static void rmq_spin_for_gil(void)
{
    for (int spin = 0; spin < RMQ_SPINS; spin++)
        if (!atomic_load(&rmq_gil_claimed) && !atomic_exchange(&rmq_gil_claimed, 1))
            return;
}
#endif

#endif
