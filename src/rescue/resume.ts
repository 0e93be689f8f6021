/** Decides whether a map, a source and an image belong together. */
import type { Peek } from "../device/partitions.ts";
import { Failure, refusal, Status } from "../failure.ts";
import type { RescuePlan } from "../plan.ts";
import type { Watch } from "../tally.ts";
import { compareSamples, Sampler, survey } from "./identity.ts";
import { RescueMap, type State } from "./map.ts";
import type { Mapfile, Sample } from "./mapfile.ts";

export interface Volume {
  readonly size: number;
  readonly peek: Peek;
}

export interface Parties {
  readonly plan: RescuePlan;
  /** Each is undefined if there is none yet. */
  readonly file: Mapfile | undefined;
  readonly image: (Volume & { readonly isDisk: boolean }) | undefined;
  readonly source: Volume;
  readonly sector: number;
}

export interface Start {
  readonly map: RescueMap;
  readonly sampler: Sampler;
  /** The image holds something that no map accounts for. */
  readonly occupied: boolean;
}

function endOf(file: Mapfile | undefined, ...states: State[]): number {
  const whole = { start: 0, end: file?.map.size ?? 0 };
  return Math.max(...states.map((state): number => file?.map.find(state, whole, false)?.end ?? 0));
}

function otherSource({ source, map }: RescuePlan, cause: string): Failure {
  return refusal(source, `not the source that ${map} was made from: ${cause}`);
}

function refuseWrongSizes({ plan, file, source, image }: Parties): void {
  // ddrescue records no size, but it cannot have tried what lies past its source's end.
  const size = file?.identity?.size ?? Math.max(source.size, endOf(file, "*", "/", "-", "+"));
  if (size !== source.size) throw otherSource(plan, `it has ${source.size} bytes, not ${size}`);
  if (endOf(file, "+") === 0) return;
  if (!image) throw refusal(plan.image, `missing, though ${plan.map} says that it holds rescued data`);
  const needed = file?.identity ? size : endOf(file, "+");
  if (image.size < needed)
    throw refusal(plan.image, `shortened: it has ${image.size} bytes, and ${plan.map} needs ${needed}`);
}

/** An image that was changed a little may be forced. One that is another altogether would be called rescued. */
function refuseOtherImage({ plan }: Parties, image: Volume, samples: readonly Sample[]): void {
  const { same, different } = compareSamples(samples, image.peek);
  const cause = `not the image that ${plan.map} describes`;
  if (different > same)
    throw new Failure(Status.refused, plan.image, `${cause}; another image needs a map of its own`);
  if (different > 0 && !plan.force) throw refusal(plan.image, `${cause}: some of its contents differ`);
}

function refuseOtherSource({ plan, source }: Parties, samples: readonly Sample[], watch: Watch): void {
  const { same, different } = compareSamples(samples, source.peek);
  if (different > 0) throw otherSource(plan, "its contents differ from what was rescued");
  if (same > 0 || samples.length === 0) return;
  const text = "known by its size alone: the sectors that identify it no longer read";
  watch.notice({ kind: "text", subject: plan.source, text });
}

/** With nothing rescued. A rescue that was killed before its first save leaves a map, and some of the source. */
function isOccupied({ file, source, image, sector }: Parties): boolean {
  if (!image || image.size === 0) return false;
  if (!file && !image.isDisk) return true;
  const { telling } = survey(image.peek, new RescueMap(image.size), "?", sector);
  return telling.length > 0 && (!file || compareSamples(telling, source.peek).same < telling.length);
}

export function startingPoint(parties: Parties, watch: Watch): Start {
  const { plan, file, source, image, sector } = parties;
  if (!plan.force) refuseWrongSizes(parties);
  const map = file?.map ?? new RescueMap(source.size);
  map.resize(source.size);
  // Even by force, what the image no longer holds is not rescued.
  const lost = { start: image?.size ?? 0, end: map.size };
  for (let area = map.find("+", lost, true); area; area = map.find("+", { ...lost, start: area.end }, true))
    map.mark(area, "?");
  if (!image || !map.find("+", { start: 0, end: map.size }, true)) {
    return { map, sampler: new Sampler(sector), occupied: !plan.force && isOccupied(parties) };
  }
  const held = Math.min(image.size, source.size);
  const recorded =
    file?.identity?.samples.filter(({ start, length }: Sample): boolean => start + length <= held) ?? [];
  refuseOtherImage(parties, image, recorded);
  const sampler = recorded.length > 0 ? new Sampler(sector, recorded) : survey(image.peek, map, "+", sector);
  if (!plan.force) refuseOtherSource(parties, sampler.samples(), watch);
  return { map, sampler, occupied: false };
}
