// Every tuning number of the solver. Costs are in units of one dense entry read from the cache, so
// no choice depends on a clock. A "pass" is a product with all of `X`.
#pragma once

#include "core/base.h"

namespace jaxprox {

// Stopping.
constexpr double kEstimateSafety = 100;    // an estimate is no proof, so must beat `tol` by this
constexpr double kZeroObjective = 64;      // rounding errors of `x` within which a value is zero
constexpr double kRealProgress = 0.9;      // a gap or residual has to fall below this of its best
constexpr Index kStallSteps = 4;           // without progress, which count as a stall
constexpr Index kStallDivisor = 4;         // a long solve may stall for its steps over this
constexpr Index kSlowSolve = 20;           // steps after which shortcuts are taken to do harm
constexpr double kGapOfSeparation = 0.5;   // of the value; a better dual proves a minimum
constexpr double kNullModelDigits = 0.75;  // of those of the type, since lambda_max needs them

// Working sets. A KKT ratio is a block's own lambda_max over the strength.
constexpr double kEnteringRatio = 0.9;      // blocks this near to a violation will soon have one
constexpr double kMaxEnteringRatio = 0.99;  // the strong rule keeps a margin on a fine grid
constexpr double kLeavingRatio = 0.8;       // below the entering one, so that blocks do not cycle
constexpr Index kFewInactive = 4;           // dropping these saves less than compaction costs
constexpr Index kInactiveDivisor = 8;       // and so does dropping the set's size over this
constexpr Index kSweepsPerPass = 64;        // a set this much smaller than the data is nearly free
constexpr Index kMinEntering = 16;          // fewer would not repay the pass that found them
constexpr Index kFullTenths = 9;  // with more of the set in use, the support will grow fast
constexpr Index kFastGrowth = 3;  // and then this many times the support may enter
constexpr Index kSupportPerViolator = 20;  // from which the set is taken to be the last

// Paths.
constexpr double kMaxPathStride = 2;      // times the last step, beyond which a secant misleads
constexpr double kLambdaMaxMargin = 4;    // epsilons, to cover the rounding of a gradient
constexpr Index kSolvesPerHessian = 8;    // that a Gram matrix is expected to last at most
constexpr double kFineGrid = 0.85;        // ratio of strengths at which a Hessian outlasts one
constexpr Index kTallRatio = 8;           // rows per column at which their changes mostly cancel
constexpr Index kCostlyGram = 64;         // columns from which a Gram matrix is worth keeping
constexpr double kLongColumnDivisor = 4;  // a column costing its rows over this is as if dense

// Safe screening.
constexpr Index kSolvesWorthScreening = 5;   // fewer do not repay the norms of the columns
constexpr double kScreenMargin = 0.999;      // so that a proof covers the next, rounded strength
constexpr double kMinScreenRatio = 0.5;      // a proof for a lower strength clears few columns
constexpr double kMaxScreenRatio = 0.95;     // one for a higher strength expires too soon
constexpr double kMaxScreenCost = 0.45;      // of a pass, which also renews the bounds
constexpr double kMostlyCopied = 0.3;        // of `X`, from which a pass would evict the copies
constexpr double kCostOfFirstRead = 3;       // times a later one, since it copies the column
constexpr double kGradientRounding = 1e-12;  // of a stored gradient, relative to `‖x_j‖ ‖r‖`
constexpr double kCollinear = 1e-8;          // squared sine below which two passes count as one

// Newton steps on one working set, and their forcing terms.
constexpr int kMaxNewtonSteps = 10;         // by then the set is likely to be out of date
constexpr int kStepsAtRounding = 2;         // may gain only rounding error, yet mend the gradient
constexpr double kCostlySteps = 6;          // passes, after which the set should be checked again
constexpr double kCostlySet = 0.5;          // of a pass, from which a full check costs little more
constexpr double kInnerBudget = 0.5;        // of a pass, which accuracy beyond the need may cost
constexpr double kQuadraticBudget = 0.25;   // the same within one model, where that is exact
constexpr double kMinTolerance = 0.125;     // in epsilons, below which results cannot show it
constexpr double kFinalGap = 0.9;           // of the tolerance, to leave some for rounding
constexpr double kLooseGap = 0.3;           // of the present gap, while the set still changes
constexpr double kMaxForcing = 0.3;         // so that every step makes real progress
constexpr double kForcingPerGap = 0.4;      // a margin on the gradient error that a gap needs
constexpr double kForcingPerRootGap = 0.7;  // the same beside a ridge
constexpr double kMinModelError = 0.03;     // a quadratic model is seldom more accurate
constexpr double kMaxModelError = 0.2;      // and is worth this accuracy even far away
constexpr double kUsefulOverNeeded = 100;   // a model may be better than feared by this
constexpr double kNeededWithoutGap = 0.1;   // a fixed forcing term where no gap can set one
constexpr double kUsefulWithoutGap = 1e-3;  // and what is pursued while it is cheap
constexpr double kTinyGram = 4e6;           // products, which cost about as much as the call
constexpr double kExactForcing = 1e-9;      // for such problems, so `x` ignores the method
constexpr double kModelUsefulFactor = 30;   // beyond the accuracy that a JAX solver asks for
constexpr double kModelBudget = 4;          // passes for that, about the cost of its own step

// Reuse of a Hessian. A speed-up is one step's gain over the next one's.
constexpr double kSpeedupOfNewHessian = 10;   // shows that the model is good enough to reuse
constexpr double kSpeedupOfOldHessian = 300;  // shows that a new one would do no better
constexpr double kSpeedupOnPath = 50;         // less, since later strengths use it too
constexpr double kMaxDrift = 0.05;            // of the rows' Hessian, which bounds a step's error
constexpr double kMaxDriftOnColumns = 0.01;   // less, since it saves only the diagonal blocks
constexpr double kMaxDriftOnPath = 0.15;      // more, since a path takes shorter steps

// Line search and damping.
constexpr double kArmijo = 0.01;          // of the predicted decrease; small, so full steps pass
constexpr double kValueNoise = 8;         // rounding errors within which a change says nothing
constexpr int kMaxBacktracks = 80;        // enough to cross the range of a double
constexpr double kTrustedDecrease = 100;  // times the noise, from which a cut is the model's fault
constexpr double kShortStepLength = 0.2;  // a step cut to this shows too flat a Hessian
constexpr double kDampingDecay = 10;      // after a full step, as in Levenberg-Marquardt
constexpr double kDampingGrowth = 2;      // the least after a short one
constexpr double kDampingDiscount = 4;    // on its estimate, as too much slows every step
constexpr double kRescueDamping = 0.1;    // after a model that was too flat to be solved
constexpr double kWorthRescaling = 0.01;  // of the deviance; a larger gain means far to go
constexpr double kMinRescaling = 0.02;    // a smaller one does not repay its evaluation
constexpr double kMaxRescaling = 1;       // as far as its parabola was fitted
// A flat loss makes a Newton step huge, so later cuts are deeper.
constexpr double backtracking_divisor(int trial) { return trial < 4 ? 2 : trial < 30 ? 4 : 1000; }

// Costs.
constexpr double kStepCostPerRow = 20;        // a loss's exp and log, and the intercept
constexpr double kStepCostPerPosition = 100;  // reading the penalty, and bookkeeping
constexpr double kGramEntryCost = 0.7;        // in a sweep, which reads contiguous doubles
constexpr double kGramVisitCost = 40;         // the prox and the calls of one coordinate
constexpr double kGramStoreCost = 4;          // of an entry, written on both sides of the diagonal
constexpr Index kCouplingsPerCost = 4;        // terms of `Q Qᵀ` that cost as much as one read
constexpr double kCouplingCostPerRow = 8;     // projecting a column is a serial recurrence
constexpr double kInnerProductCost = 0.3;     // of a multiplication in a blocked product
constexpr double kCholeskyCubic = 0.07;    // `n³ / 3` operations at the speed of blocked products
constexpr double kCholeskyQuadratic = 4;   // gathering the entries
constexpr double kGivensCost = 1.5;        // of an entry, when a row leaves a factor
constexpr double kFaceSolveCost = 8;       // of a Gram entry, in the sweeps around a factorisation
constexpr double kSweepsPerPivot = 4;      // an update of the factor, two solves and a product
constexpr double kSweepsAroundFace = 2;    // are needed beside a Newton step anyway
constexpr double kProductsAroundFace = 2;  // its gradient and its line search
constexpr double kRowCopyCost = 4;         // times that of reading the columns
constexpr double kRowProductCost = 0.3;    // likewise: half the bytes, read on all threads
constexpr double kSparseRowProductCost = 0.7;  // a sparse entry costs as much in any order
constexpr double kRowCostPerRow = 10;          // the vector work of a product
constexpr double kRowCostPerPosition = 20;     // and that of conjugate gradients
constexpr double kRowExpectedReads = 4;        // of the columns around a step, with a margin
constexpr double kRowActualReads = 3;          // and without it
constexpr double kLowRankSetupCost = 4;        // of an entry of `F`, which is gathered and mixed
constexpr double kProhibitiveCost = 1e15;      // of a column that does not exist
// A Gram matrix and its factor may take half the memory of `X`, or 32 MB.
constexpr double max_gram_bytes(double of_X) { return std::max<double>(of_X / 2, 32 << 20); }

// The subproblem's choice of method. A rate is the fall of log progress in one sweep.
constexpr int kMaxSubproblemRounds = 100;  // beyond which the model counts as singular
constexpr int kAndersonMemory = 5;  // sweeps per extrapolation, as Bertrand and Massias have it
constexpr double kAndersonRidge = 1e-10;     // successive moves are nearly parallel
constexpr double kFirstRate = 1.5;           // hopeful, so that easy problems form no Gram matrix
constexpr double kMinRate = 1e-4;            // keeps the expected number of sweeps finite
constexpr double kMaxRate = 3;               // one lucky sweep says little of the next
constexpr double kSweepsWorthCg = 60;        // from which conjugate gradients are cheaper
constexpr double kFutureOverPastWork = 0.5;  // a guess at what one Hessian has still to do
constexpr int kMaxPivots = 100;              // before a sweep looks for a better face
constexpr double kMinReduction = 1e-11;      // of the squared error, near what rounding allows
constexpr double kIterateRounding = 4;       // epsilons of `x` within which a move is noise
constexpr double kRelativeRidge = 1e-13;     // of a diagonal, to cover its cancellation

// Sweeps.
constexpr Index kManyBlocks = 4096;           // from which a random order misses the cache
constexpr double kCostOfRun = 2000;           // of adjacent blocks, enough to hide one such miss
constexpr Index kPrefetchDistance = 4;        // visits that take as long as a read from memory
constexpr Index kVisitsPerCancelCheck = 256;  // often enough for Ctrl-C, and free
constexpr Index kMaxSmallGroup = 32;          // up to which a group's own Hessian is worth storing
constexpr int kMaxStepsInGroup = 30;          // by then the other groups are out of date
constexpr double kGroupReduction = 0.02;      // of the squared move, which is enough for one visit
constexpr double kLipschitzSlack = 1.5;       // a proximal gradient step descends below 2
constexpr double kOverRelaxation = 1.3;       // speeds up slow convergence, and slows down fast
constexpr Index kPlainSweeps = 2;             // so it starts after these
constexpr double kSweepDigits = 0.7;          // of those of the type, which a gain can resolve
constexpr double kMinLowRankDiagonal = 16;    // epsilons of the scale, which cancellation leaves

// Newton steps on a face. A limit on conjugate gradients grows with the size, up to a cap.
struct CgLimit {
  double per_unit, least, most;
  Index operator()(double size) const {
    return static_cast<Index>(std::min(per_unit * size + least, most));
  }
};
constexpr CgLimit kCgSteps{3, 10, 100};               // the face may yet change
constexpr CgLimit kAccurateCgSteps{3, 10, 2000};      // a stopping test relies on the result
constexpr CgLimit kRowCgSteps{4, 10, 100};            // per sweep that they replace
constexpr CgLimit kSensitivityCgSteps{20, 100, 5e4};  // as in `_driver/_sensitivity.py`
constexpr double kSensitivityAim = 1.4;     // power of epsilon in the squared residual, as there
constexpr double kSensitivityDemand = 0.8;  // and the one that counts as solved
constexpr double kCgReduction = 1e-3;       // of the squared residual; sweeps do the rest
constexpr double kAccurateCgReduction = 1e-10;  // where a stopping test relies on it
constexpr double kCgMargin = 0.25;         // of the sweeps' goal, so that the next one meets it
constexpr double kProductsPerSweep = 1.5;  // in float32, for the same progress
constexpr double kProductsPerCopy = 20;    // that a float32 copy is expected to serve
constexpr double kProductsPerStep = 10;    // expected in a JAX solver's truncated Newton step
constexpr double kMaxOvershoot = 3;        // times the residual, from which projection undoes CG
constexpr int kMaxFaceCuts = 4;            // of a projected step, before it stops at the first edge
constexpr double kFaceCut = 3;             // deeper than halving, as each trial costs a product
constexpr double kUnboundedEdge = 1e-7;    // an edge this near shows a direction without curvature

// Proximal steps, for penalties that couple their coordinates.
constexpr double kLipschitzGrowth = 1.3;  // the least after a rejected step
constexpr double kLipschitzDecay = 0.95;  // slow, so that few steps are rejected
constexpr double kMinLipschitz = 1e-12;   // of the largest diagonal entry, which keeps steps finite
constexpr double kZeroColumn = 1e-200;    // a diagonal entry below this is only a floor
constexpr Index kFirstBurst = 8;          // steps before a Newton step, enough for easy problems
constexpr Index kMaxProximalProducts = 3000;  // by then a new working set is worth a look
constexpr double kSettled = 0.1;       // of the gain so far, which a Newton step may still promise
constexpr int kMaxPoolingPasses = 10;  // what has still crossed an edge only costs some gain
constexpr Index kFewEdges = 32;        // of a manifold, up to which a step ends at the first

// Newton steps on all coefficients at once.
constexpr double kNewtonSteps = 4;          // with a new Gram matrix each, in a typical solve
constexpr double kPassesOfDenseSolve = 30;  // the fewest that one is expected to take
constexpr double kDenseSupport =
    0.01;  // of the coefficients, from which violators are to be trusted
constexpr double kDenseWithViolators = 0.15;  // and the share with those that counts as dense
constexpr double kDenseVectorCost = 8;        // of an entry, in one step of conjugate gradients
constexpr double kMinDenseCurvature = 1e-9;   // of a row, so that the preconditioner has weights
constexpr double kMinVariance = 1e-8;      // of a column's squares, which bounds their cancellation
constexpr double kMaxCancellation = 1e10;  // of squared terms in a prediction, over the value
constexpr Index kCgStepsWorthMoments = 15;  // after so many, a pass for the preconditioner pays
constexpr Index kMaxDenseCgSteps = 500;     // by then the Hessian is out of date
constexpr Index kMaxDenseSteps = 60;        // beyond which the loss needs the damped steps
constexpr double kDenseForcing = 0.02;      // of the gap, which one step aims to leave
constexpr double kDenseFinalGap = 0.5;      // of the tolerance, since the model is not exact
constexpr double kFlatSlope = 0.1;          // of the first, at which a line search has done enough
constexpr int kMaxProjections = 3;          // if more are needed, sweeps find the signs sooner
constexpr double kLongEnough = 0.7;         // of a projected step, to bring its zeros near
constexpr int kMaxSecants = 4;              // after which any lower point will do

// Cholesky factors.
constexpr double kFirstRidge = 1e-14;  // dependent columns leave a direction only it bounds
constexpr Index kRowsPerRidge = 8;     // rounding error grows with the size
constexpr double kRidgeGrowth = 30;    // steep, as each failure costs a factorisation
constexpr double kLastRidge = 1e-3;    // beyond which the step is no longer Newton's
constexpr double kWorkPerBand = 2e9;   // between two chances to cancel
constexpr double kMinBand = 128;       // rows, below which blocked products slow down

// Separation.
constexpr double kWideMargin = 2;            // a row this far on its own side may be separated
constexpr double kMinWidening = 0.5;         // of a margin, which a separating direction must reach
constexpr double kMarginNoise = 4;           // root epsilons, within which a margin has not moved
constexpr double kVanishedDirection = 1e-2;  // a squared length that can widen nothing
constexpr double kConstantColumn = 1e-12;    // of its squares, below which centring leaves noise
constexpr double kProjectionAim = 1.5;       // power of epsilon, so the residual is below the noise
constexpr int kMaxSeparationRounds = 8;      // each fixes all margins that shrank, so few suffice
constexpr int kMaxProjectionSteps = 300;     // bounds the cost of what is only a diagnosis

// Sparse coding.
constexpr Index kMaxCodeSize = 48;       // beyond which sweeps beat one pivot for each entry
constexpr Index kMaxCodePivots = 200;    // a code that needs more is cycling
constexpr Index kSignalsPerBlock = 240;  // enough to repay its set-up

// Batches, threads and caches.
constexpr Index kMaxVectorsPerPass = 24;    // beyond which little is gained
constexpr Index kMinBatchBlocks = 8;        // so that the threads finish at about the same time
constexpr double kCachedPass = 5e4;         // a pass this cheap is not worth waiting for
constexpr double kWaitingGramCost = 16;     // of an entry that is held while waiting for a pass
constexpr double kPassesWorthBatching = 8;  // of other work, beside which a pass hardly counts
constexpr Index kColumnsPerPath = 8;        // up to which one whole Gram matrix beats one each
constexpr double kCostOfMember = 1e4;       // finding its arguments by name
constexpr Index kMaxGramParts = 4;          // of a product, each of which adds a vector to sum
constexpr Index kOutputsWorthThreads = 4;   // from which one thread each beats splitting rows
constexpr Index kColumnsPerRead = 4;        // side by side, they come from memory faster than one
constexpr Index kGramTile = 16;           // columns whose transposed entries fill whole cache lines
constexpr Index kLowRankTile = 128;       // rows of `F` that stay in the cache while they are mixed
constexpr Index kRankWorthBlocking = 64;  // of `Q`, from which blocked products beat dots
// The share of non-zero entries up to which a dense matrix is compressed. Several outputs share
// each index that is read.
constexpr double density_worth_compressing(Index outputs) { return outputs < 4 ? 0.1 : 0.25; }
// Solves from which copying all columns at once beats copying a few for each.
constexpr Index solves_worth_copying(Index cols) { return std::min<Index>(16, 2 + cols / 32); }

}  // namespace jaxprox
