#pragma once

#include <span>
#include <vector>

#include "core/posterior/kriging/cross_entries.h"
#include "core/solver/skeleton/skeleton_factor.h"

namespace hcov {

/// The eliminations of a skeleton factor as one sequence of steps, with where each lies and what it
/// reads. Unknowns go by their places in the factor. Keeps references to both arguments.
class StepIndex {
 public:
  StepIndex(const SkeletonFactor& factor, const CrossEntries& entries);

  int size() const { return static_cast<int>(steps_.size()); }
  const Elimination& step(int id) const { return *steps_[id]; }
  /// The unknowns whose values a step reads: its skeleton, then those that it eliminates.
  const Int32s& inputs(int id) const { return inputs_[id]; }
  /// The steps that read an unknown, ascending.
  std::span<const std::int32_t> readers(std::int32_t place) const {
    return {readers_.data() + first_reader_[place], readers_.data() + first_reader_[place + 1]};
  }
  /// The first step whose cell is wider than this, or size().
  int FirstWiderThan(double diameter) const;

  /// The right-hand sides of these targets at some unknowns, a row for each unknown.
  void Fill(std::span<const std::int32_t> places, const Matrix& targets, double* out) const;

  /// G (b_R − T b_S), where `values` holds b at the step's inputs and has room for three times as
  /// much after that. The result lies in that room.
  Eigen::Map<RowMatrix> Whiten(int id, double* values, Index width) const;

  /// Whether a step's own entries may add more than `negligible` to the form of any target in a
  /// box. Near the box they may; farther off, some of the targets, `sample`, speak for all.
  bool MayMatter(int id, const Vector& lower, const Vector& upper, const Matrix& sample,
                 double negligible) const;

 private:
  void ListReaders();

  const KernelEvaluator& evaluator_;
  Matrix sites_;
  Vector scales_;  // Empty for ones.
  std::vector<const Elimination*> steps_;
  std::vector<Int32s> inputs_;
  Matrix lower_;  // Of the box around each step's inputs, a column per step.
  Matrix upper_;
  std::vector<double> widest_so_far_;
  Indices first_reader_;
  Int32s readers_;
};

}  // namespace hcov
