/** Keeps the map on disk true: it is replaced whole, and only after the data that it vouches for is synced. */
import { syncOutput } from "../endpoint/finish.ts";
import { NEVER_INTERRUPTED, type Patience, type Port } from "../endpoint/port.ts";
import { createTemporary, fill, putInPlace } from "../endpoint/replace.ts";
import { now } from "../units.ts";
import type { Sampler } from "./identity.ts";
import type { RescueMap } from "./map.ts";
import { formatMapfile, type Sample, type Standing } from "./mapfile.ts";

const INTERVAL_MS = 2000;
/** A map that is slow to write is written less often, so that saving never takes over. */
const WORK_PER_SAVE = 4;

export interface MapPlace {
  readonly name: string;
  /** With links followed, so that a link to the map stays one. */
  readonly path: string;
  readonly temporary: string;
}

export function writeMap(
  place: MapPlace,
  map: RescueMap,
  samples: readonly Sample[],
  standing: Standing,
  watch: Patience,
): void {
  const port = createTemporary(place.temporary, place.name, 0o666, watch);
  fill(port, formatMapfile(map, samples, standing), watch);
  putInPlace(place.temporary, place.path, true, watch);
}

export class Journal {
  private due: number = now() + INTERVAL_MS;
  /** The kernel reports a failed writeback once. A later sync would succeed without the data being there. */
  private imageLost = false;

  constructor(
    private readonly place: MapPlace,
    private readonly map: RescueMap,
    private readonly image: Port,
    private readonly sampler: Sampler,
  ) {}

  isDue(): boolean {
    return now() >= this.due;
  }

  /** False if the image can no longer be vouched for. A signal never cuts a save short. */
  save(standing: Standing): boolean {
    if (this.imageLost) return false;
    this.imageLost = true;
    syncOutput(this.image, "durable", NEVER_INTERRUPTED);
    this.imageLost = false;
    const started = now();
    writeMap(this.place, this.map, this.sampler.samples(), standing, NEVER_INTERRUPTED);
    this.due = now() + Math.max(INTERVAL_MS, WORK_PER_SAVE * (now() - started));
    return true;
  }
}
