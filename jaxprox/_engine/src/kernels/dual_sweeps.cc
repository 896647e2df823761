// Coordinate descent in the duals of PD-Sparse and PPDSparse.
// Reference: Yan, "Sublinear-Time Learning and Inference for High-Dimensional Models", chapter 2.
#include "lines.h"

namespace jaxprox::kernels {
namespace {

// As `balanced` in `prox/_bi_simplex.py`, in place.
void project_on_bi_simplex(Vector& x, const std::uint8_t* positive, double total) {
  double tops[2] = {-kInfinity, -kInfinity}, below[2];
  auto side = [=](Index k) { return positive[k] ? 0 : 1; };
  for (Index k = 0; k < count(x); ++k) {
    if (!positive[k]) x[k] = -x[k];
    tops[side(k)] = std::max(tops[side(k)], x[k]);
  }
  Vector over(x.size());
  Indices kept = range(0, count(x));
  do {
    double sizes[2] = {}, sums[2] = {};
    for (Index k : kept) sizes[side(k)] += 1, sums[side(k)] += x[k] - tops[side(k)];
    if (sizes[0] * sizes[1] == 0) return x.assign(x.size(), 0);
    const double free = (sums[0] / sizes[0] + sums[1] / sizes[1] + (tops[0] + tops[1])) /
                        (1 / sizes[0] + 1 / sizes[1]);
    below[0] = below[1] = 0;
    for (Index k : kept) {
      over[k] = x[k] - tops[side(k)] - (sums[side(k)] - std::min(free, total)) / sizes[side(k)];
      if (over[k] < 0) below[side(k)] -= over[k];
    }
    auto dropped = [&](Index k) {
      return over[k] < 0 && (free >= total || (side(k) == 0) == (below[0] >= below[1]));
    };
    kept.erase(std::remove_if(kept.begin(), kept.end(), dropped), kept.end());
  } while (below[0] + below[1] > 0);
  x.assign(x.size(), 0);
  for (Index k : kept) x[k] = positive[k] ? over[k] : -over[k];
}

template <class T>
void sweep_pairs(Call& call) {
  Arrays& in = call.in;
  const Lines<T> lines(in);
  const Vector squares = in.vector();
  const auto starts = in.of<const std::int32_t>(count(squares) + 1);
  const auto positive = in.of<const std::uint8_t>(lines.number());
  Vector alpha = in.vector(lines.number()), sums = in.vector(lines.length()), best;
  const double l1 = in.number(), C = in.number(), goal = in.number();
  std::minstd_rand random(in.seed());
  const Index budget = in.size();
  Indices order = range(0, count(squares));
  double gap = kInfinity;
  for (Index sweep = 0; sweep < 2 || (gap > goal && sweep < budget); ++sweep) {
    gap = 0;
    shuffle(order, random);
    for (Index i : order) {
      const Index first = checked(starts[i], lines.number());
      const Index size = checked(starts[i + 1] - first, lines.number() - first + 1);
      // An empty row has no curvature, and any long step takes it to its bound.
      const double curvature = std::max(squares[i], 1e-12 / C);
      double worst_true = kInfinity, best_wrong = -kInfinity;
      best.resize(size);
      for (Index k = first; k < first + size; ++k) {
        const double score = lines.fold(k, [&](Index j, T a) { return a * shrink(sums[j], l1); });
        if (positive[k]) worst_true = std::min(worst_true, score);
        if (!positive[k]) best_wrong = std::max(best_wrong, score);
        gap += alpha[k] * (score - positive[k]);
        best[k - first] = alpha[k] - (score - positive[k]) / curvature;
      }
      gap += C * std::max(1 + best_wrong - worst_true, 0.0);
      project_on_bi_simplex(best, &positive[first], C);
      for (Index k = first; k < first + size; ++k) {
        const double change = best[k - first] - alpha[k];
        alpha[k] = best[k - first];
        if (change != 0) lines.each(k, [&](Index j, T value) { sums[j] += change * value; });
      }
    }
  }
  call.out.numbers(count(alpha)).copy(0, alpha);
  call.out.numbers(count(sums)).copy(0, sums);
}

// The labels of a batch lie side by side, so that a visit to a row updates them all at once.
template <class T>
void sweep_rows(Call& call) {
  Arrays& in = call.in;
  const Lines<T> rows(in);
  const auto goal = in.of<const T>();
  const Index n = rows.number(), lanes = goal.size();
  auto copied = [&](Index size) {
    const auto source = in.of<const T>(size);
    return std::copy(source.begin(), source.end(), call.out.of<T>(size).data) - size;
  };
  T *all_alpha = copied(n * lanes), *sums = copied(rows.length() * lanes), *bias = copied(lanes);
  const auto squares = in.of<const T>(n);
  const auto all_positive = in.of<const std::uint8_t>(n * lanes);
  Indices order = read_chosen(in, n);
  const T l1 = in.number(), C = in.number();
  const bool squared = call.variant == "squared_hinge";
  const T ridge = squared ? T{0.5} / C : 0, top = squared ? kInfinity : C;
  std::minstd_rand random(in.seed());
  const Index budget = in.size();
  std::vector<T> storage(3 * lanes);
  T *scores = storage.data(), *changes = scores + lanes, *gaps = changes + lanes;
  for (Index sweep = 0; sweep < budget; ++sweep) {
    std::fill_n(gaps, lanes, 0);
    shuffle(order, random);
    for (Index i : order) {
      std::copy_n(bias, lanes, scores);
      rows.each(i, [=](Index j, T value) {
        const T* v = sums + j * lanes;
#pragma omp simd
        for (Index k = 0; k < lanes; ++k) {
          const T low = v[k] < -l1 ? -l1 : v[k];
          scores[k] += value * (v[k] - (low > l1 ? l1 : low));
        }
      });
      T* alpha = all_alpha + i * lanes;
      const std::uint8_t* positive = all_positive.data + i * lanes;
      const T length = 1 / (squares[i] + 1 + ridge);
      int moved = 0;
#pragma omp simd reduction(| : moved)
      for (Index k = 0; k < lanes; ++k) {
        const T y = positive[k] ? 1 : -1, slack = 1 - y * scores[k], a = alpha[k];
        const T over = slack > 0 ? slack : 0, excess = over - ridge * a;
        gaps[k] += (squared ? C * excess * excess : (C - a) * over) + a * (over - slack);
        const T free = a + (slack - ridge * a) * length;
        alpha[k] = free < 0 ? 0 : free > top ? top : free;
        changes[k] = y * (alpha[k] - a), bias[k] += changes[k];
        moved |= alpha[k] != a;
      }
      if (moved)
        rows.each(i, [=](Index j, T a) { add_scaled(sums + j * lanes, a, changes, lanes); });
    }
    if (sweep > 0 &&
        std::equal(gaps, gaps + lanes, goal.begin(), [](T a, T b) { return !(a > b); })) {
      return;
    }
  }
}

template <class T>
void number(Call& call) {
  const Lines<T> lines(call.in);
  const auto labels = call.in.of<const std::int32_t>(lines.number());
  const auto by_label = call.in.of<const std::int32_t>(lines.number());
  const Index pairs = checked(call.in.size(), lines.number() + 1);
  const auto slots = call.out.of<std::uint32_t>(lines.room());
  const auto features = call.out.of<std::int32_t>();
  const auto owners = call.out.of<std::int32_t>(features.size());
  std::fill(slots.begin(), slots.end(), 0);
  for (auto places : {features, owners}) std::fill(places.begin(), places.end(), 0);
  Indices latest(lines.length(), -1);
  Index used = 0;
  for (Index k = 0, label = -1, first = 0; k < pairs; ++k) {
    const Index pair = checked(by_label[k], lines.number());
    if (labels[pair] != label) label = labels[pair], first = used;
    Index entry = lines.start(pair);
    lines.each(pair, [&](Index j, T) {
      if (latest[j] < first) {
        latest[j] = checked(used++, features.size());
        features[latest[j]] = j, owners[latest[j]] = label;
      }
      slots[entry++] = latest[j];
    });
  }
  call.out.of<std::int32_t>(1)[0] = used;
}

}  // namespace

void number_slots(Call& call) { call.in.is_single() ? number<float>(call) : number<double>(call); }

void pair_sweeps(Call& call) {
  call.in.is_single() ? sweep_pairs<float>(call) : sweep_pairs<double>(call);
}

void row_sweeps(Call& call) {
  call.in.is_single() ? sweep_rows<float>(call) : sweep_rows<double>(call);
}

}  // namespace jaxprox::kernels
