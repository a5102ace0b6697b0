#pragma once

#include <list>

#include "server/layers/kriging.h"

namespace hcov::server {

/// Keeps arrays that are made on the way, and shows them as if a request had brought them.
class OwnArrays {
 public:
  DenseInput Keep(std::string_view field, Matrix values);

 private:
  std::list<Matrix> arrays_;
};

/// The sites that have an observation, as the model and noise that a solve would be given.
class ObservedSites {
 public:
  /// Refuses bad values in any row, by its number among all sites.
  ObservedSites(Job& job, const ModelInput& targets, const KrigingInput& input);
  ObservedSites(const ObservedSites&) = delete;
  ObservedSites& operator=(const ObservedSites&) = delete;

  /// The row of each among all sites.
  const Indices& rows() const { return rows_; }
  const ModelInput& model() const { return model_; }
  const NoiseInput& noise() const { return noise_; }
  /// y − s₀.
  const Vector& innovation() const { return innovation_; }

  /// Of an array with a row per site.
  Matrix RowsOf(const DenseInput& array) const;

 private:
  DenseInput Select(const DenseInput& array);

  Indices rows_;
  OwnArrays arrays_;
  ModelInput model_;
  NoiseInput noise_;
  Vector innovation_;
};

/// Runs `work`, and gives the name `field` to the one that its refusal calls `called`.
void RenameInErrors(std::string_view called, std::string_view field,
                    const std::function<void()>& work);

}  // namespace hcov::server
