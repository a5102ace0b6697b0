#pragma once

#include <string>

#include "hcov/v1/filter.pb.h"
#include "server/auth/user_data.h"
#include "server/layers/filter.h"
#include "server/rpc/decode_array.h"

// From the messages of filters to inputs, and back to what is kept of them.

namespace hcov::server {

FilterInput DecodeFilter(const ArrayDecoder& arrays, const v1::FilterSetup& setup,
                         ModelInput model);

/// The model and setup, with the defaults filled in and every array named by digest and added to
/// `arrays`. `source` is the message that `input.model` was decoded from.
v1::CreateFilterRequest DescribeFilter(const v1::Model& source, const FilterInput& input,
                                       HeldArrays& arrays);

/// A series, and the H and R that it was observed with. It holds what `steps()` points to.
class SeriesInput {
 public:
  /// `changes` may give an H or an R in place of the filter's own.
  SeriesInput(Job& job, const ArrayDecoder& arrays, const v1::Array& series,
              const v1::Survey& changes, const FilterInput& filter);
  SeriesInput(const SeriesInput&) = delete;
  SeriesInput& operator=(const SeriesInput&) = delete;

  Index size() const { return values_.rows(); }
  /// The same for the same steps, however their arrays travelled.
  std::string Digest(Index first_step) const;
  /// Checks the values, and gets H and R from the cache.
  FilterSteps steps();

 private:
  Job& job_;
  const FilterInput& filter_;
  const bool has_measurement_;
  const bool has_noise_;
  const SurveyInput survey_;
  const DenseInput series_;
  const Cache::Reservation room_;
  Matrix storage_;
  const Eigen::Map<const Matrix> values_;
  Cached<SparseMatrix> measurement_;
  Cached<Noise> noise_;
};

}  // namespace hcov::server
