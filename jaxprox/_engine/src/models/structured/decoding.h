// From fractional beliefs to a good assignment.
#pragma once

#include "models/structured/relaxation.h"

namespace jaxprox::structured {

inline double uniform(std::minstd_rand& random) { return random() * 0x1p-31; }

// Arc consistency (Mackworth 1977): removes each state that some factor forbids whatever the other
// variables take. False if that leaves a variable without any.
bool propagate(const FactorGraph& graph, Domains& domains);

// The states that may occur in an assignment whose energy is within `gap` of the relaxation's
// bound; of very many, only the most promising.
Domains candidates(const FactorGraph& graph, const Relaxation& relaxation, double gap,
                   std::minstd_rand& random);

// Decimation: fixes the most confident variable first, and propagates what each choice forbids.
States rounded(const FactorGraph& graph, const Relaxation& relaxation, Domains domains,
               std::minstd_rand& random);

// A finite cost for forbidden entries, so that local search can repair them one at a time.
inline double big_m_of(const FactorGraph& graph) { return 2 * graph.ceiling + graph.spread; }

// Moves one variable at a time until none gains (Besag 1986).
void iterated_conditional_modes(const FactorGraph& graph, States& assignment);

// Moves blocks of variables to their best joint states among `domains`, while the others stay.
// Blocks grow until none gains, the energy is down to `enough`, or about `budget` entries were
// read.
void move_blocks(const FactorGraph& graph, Domains domains, double budget, double enough,
                 std::minstd_rand& random, States& assignment);

}  // namespace jaxprox::structured
