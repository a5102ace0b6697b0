#include "core/kalman/smoother.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/base/parallel.h"

namespace hcov {
namespace {

// What the log of one run of steps may take before it is accounted for.
constexpr double kSliceBytes = 1 << 24;

std::size_t BytesOfHindsight(const Hindsight& hindsight) {
  std::size_t bytes = 0;
  for (const Adjoint& adjoint : hindsight) bytes += BytesOf(adjoint.pull) + BytesOf(adjoint.root);
  return bytes;
}

}  // namespace

Smoother::Smoother(const Resources& resources, Filter::State state, const FilterSteps& steps,
                   Indices stops, bool with_variance, FilterLog& log)
    : resources_(resources),
      stops_(std::move(stops)),
      with_variance_(with_variance),
      what_(
          fmt::format("smooth: {} steps of {} observations (smooth shorter stretches that overlap)",
                      steps.size(), steps.series.cols())),
      group_size_(static_cast<Index>(std::ceil(std::sqrt(stops_.size())))) {
  const Context& context = resources.context();
  const Index count = steps.size();
  SetAside(2 * count * sizeof(FilterLog::Link));
  for (FilterLog::Chain& chain : log.chains) chain.links.resize(count);
  // A slice is as long as the last one suggests.
  for (Index first = 0, size = 1; first < count;) {
    context.Report("filtering", static_cast<double>(first) / static_cast<double>(count));
    size = std::min(size, count - first);
    state = state->Advance(steps.Slice(first, size, &log), context.Quiet());
    first += size;
    const std::size_t bytes =
        std::exchange(log.chains[0].bytes, 0) + std::exchange(log.chains[1].bytes, 0);
    SetAside(bytes, static_cast<double>(count) / static_cast<double>(first));
    size = static_cast<double>(bytes) < kSliceBytes ? std::min<Index>(8 * size, 512)
                                                    : std::max<Index>(size / 2, 1);
  }
  chains_ = std::exchange(log.chains, {});

  const Index total = std::ssize(stops_);
  lasts_.resize((total + group_size_ - 1) / group_size_);
  Hindsight hindsight;
  std::size_t largest = 0;
  for (Index group = std::ssize(lasts_) - 1, step = count; group >= 0; --group) {
    context.Report("smoothing", 1 - static_cast<double>(step) / static_cast<double>(count));
    const Index stop = stops_[std::min((group + 1) * group_size_, total) - 1];
    GoBack(std::exchange(step, stop), stop, hindsight);
    SetAside(BytesOfHindsight(hindsight));
    largest = std::max(largest, BytesOfHindsight(hindsight));
    lasts_[group] = hindsight;
  }
  SetAside((group_size_ + 2) * largest * 3 / 2);
}

void Smoother::SetAside(std::size_t bytes, double growth) {
  bytes_ += static_cast<double>(bytes);
  if (!resources_.Fits(bytes_)) resources_.RequireFits(what_, growth * bytes_);
  room_.push_back(resources_.Reserve(what_, static_cast<double>(bytes)));
}

void Smoother::GoBack(Index from, Index to, Hindsight& hindsight) const {
  const Context context = resources_.context().Quiet();
  ParallelFor(std::ssize(chains_), [&](Index track) {
    for (Index step = from; step > to; --step) {
      context.ThrowIfCancelled();
      const FilterLog::Link& link = chains_.at(track).links[step - 1];
      if (link) link(hindsight.at(track), with_variance_, context);
    }
  });
}

const Hindsight& Smoother::Next() {
  const Index place = next_ % group_size_;
  if (place == 0) {
    const Index size = std::min(group_size_, std::ssize(stops_) - next_);
    group_.resize(size);
    group_.back() = std::move(lasts_[next_ / group_size_]);
    for (Index k = size - 2; k >= 0; --k) {
      group_[k] = group_[k + 1];
      GoBack(stops_[next_ + k + 1], stops_[next_ + k], group_[k]);
    }
  }
  ++next_;
  return group_[place];
}

}  // namespace hcov
