/** Decides whether a map, a source and an image belong together. */
import type { Peek } from "../device/partitions.ts";
import { refusal } from "../failure.ts";
import type { RescuePlan } from "../plan.ts";
import type { Watch } from "../tally.ts";
import { compareSamples, takeSamples } from "./identity.ts";
import { type Area, RescueMap } from "./map.ts";
import type { Mapfile } from "./mapfile.ts";

export interface Volume {
  readonly size: number;
  readonly peek: Peek;
}

function endOf(areas: readonly Area[], wanted: (area: Area) => boolean): number {
  return areas.findLast(wanted)?.end ?? 0;
}

function refuseStrangers(
  plan: RescuePlan,
  file: Mapfile,
  map: RescueMap,
  source: Volume,
  image: Volume | undefined,
  sector: number,
  watch: Watch,
): void {
  const { identity, areas } = file;
  const otherSource = (cause: string): Error =>
    refusal(plan.source, `not the source that ${plan.map} was made from: ${cause}`);
  // ddrescue records no size, but it cannot have tried what lies past its source's end.
  const size =
    identity?.size ??
    Math.max(
      source.size,
      endOf(areas, ({ state }: Area): boolean => state !== "?"),
    );
  if (size !== source.size) throw otherSource(`it has ${source.size} bytes, not ${size}`);
  const rescuedEnd = endOf(areas, ({ state }: Area): boolean => state === "+");
  if (rescuedEnd === 0) return;
  if (!image) throw refusal(plan.image, `missing, though ${plan.map} says that it holds rescued data`);
  const needed = identity ? size : rescuedEnd;
  if (image.size < needed)
    throw refusal(plan.image, `shortened: it has ${image.size} bytes, and ${plan.map} needs ${needed}`);
  if (identity && compareSamples(identity.samples, image.peek) !== "same") {
    throw refusal(plan.image, `not the image that ${plan.map} describes: its contents differ`);
  }
  const verdict = compareSamples(identity?.samples ?? takeSamples(map, image.peek, sector), source.peek);
  if (verdict === "different") throw otherSource("its contents differ from what was rescued");
  if (verdict === "unreadable") {
    watch.notice({
      kind: "text",
      subject: plan.source,
      text: "known by its size alone: the sectors that identify it no longer read",
    });
  }
}

/** The map to go on with. `image` is undefined if there is none yet. */
export function resumedMap(
  plan: RescuePlan,
  file: Mapfile,
  source: Volume,
  image: Volume | undefined,
  sector: number,
  watch: Watch,
): RescueMap {
  const map = new RescueMap(source.size, file.areas);
  if (!plan.force) refuseStrangers(plan, file, map, source, image, sector, watch);
  // Even by force, what the image no longer holds is not rescued.
  for (const area of map.areas({ start: image?.size ?? 0, end: map.size }))
    if (area.state === "+") map.mark(area, "?");
  return map;
}
