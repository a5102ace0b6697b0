#pragma once

#include "core/fit/several/signals.h"

namespace hcov {

/// The leaves of a prior, as the given rows of H see them.
std::vector<SeenTerm> TermsOfPrior(Resources& resources, const Prior& model,
                                   const MeasurementMatrix& h, const Indices& present);
/// Appends those of the noise on so many observations.
void AddTermsOfNoise(Resources& resources, const NoiseModel& noise, Index rows,
                     const Indices& present, double tolerance, std::vector<SeenTerm>& terms);
/// In place of that, a term for each variable, where the noise is independent and the observations
/// are the unknowns.
void AddNoiseOfVariables(Resources& resources, const NoiseModel& noise, const Prior& model,
                         const Indices& present, std::vector<SeenTerm>& terms);

/// A fit without its drift and its validation, and the components that it has found.
struct TermFit {
  FitResult result;
  std::vector<Component> components;
};

/// `degrees` is the number of independent observations. `warnings` are those so far.
TermFit MaximizeTerms(const std::vector<SeenTerm>& terms, const TermParameters& parameters,
                      TermLikelihood& likelihood, double degrees, std::vector<std::string> warnings,
                      const Context& context);

}  // namespace hcov
