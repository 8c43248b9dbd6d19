/* Taking turns at the GIL without going to sleep.
 *
 * A build calls the model for a few microseconds between solves. A thread that finds the
 * GIL taken in that time sleeps, and takes longer to wake than a whole solve lasts. So it
 * first spins, briefly, until the other has gone back to solving. This is only a hint:
 * the GIL still does the locking.
 */
#ifndef RMQ_TURNS_H
#define RMQ_TURNS_H

#if defined(__STDC_NO_ATOMICS__)
static void rmq_end_turn(void) {}
static void rmq_await_turn(void) {}
#else
#include <stdatomic.h>

#define RMQ_SPINS 600000 /* a few tenths of a millisecond */
static atomic_int rmq_turn_taken;

static void rmq_end_turn(void)
{
    atomic_store(&rmq_turn_taken, 0);
}

static void rmq_await_turn(void)
{
    for (int spin = 0; spin < RMQ_SPINS; spin++)
        if (!atomic_load(&rmq_turn_taken) && !atomic_exchange(&rmq_turn_taken, 1))
            return;
}
#endif

#endif
