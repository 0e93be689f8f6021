/** Keeps the map on disk true: it is replaced whole, and only after the data that it vouches for is synced. */
import { closePort, syncOutput } from "../endpoint/finish.ts";
import { NEVER_INTERRUPTED, type Patience, type Port } from "../endpoint/port.ts";
import {
  createFile,
  createTemporary,
  type Entry,
  entryAt,
  entryOf,
  fill,
  occupantOf,
  putInPlace,
} from "../endpoint/replace.ts";
import { now } from "../units.ts";
import type { Sampler } from "./identity.ts";
import type { RescueMap } from "./map.ts";
import { formatMapfile, type Sample, type Standing } from "./mapfile.ts";

const INTERVAL_MS = 2000;
/** A map that is slow to write is written less often, so that saving never takes over. */
const WORK_PER_SAVE = 4;

const MAP_MODE = 0o666;

export interface MapPlace {
  /** Behind any links, so that a link to the map stays one. */
  readonly entry: Entry;
  readonly temporary: string;
  /** The entry is a map, and not a free name that something else may yet take. */
  readonly taken: boolean;
}

/** `opened` is the map that was read, if there was one. Only that very file is ever replaced. */
export function placeMap(path: string, opened: Port | undefined, temporary: string, watch: Patience): MapPlace {
  const named = opened ? undefined : entryAt(path, watch);
  if (named && !occupantOf(named)) return { entry: named, temporary, taken: false };
  // An empty file is as good as no map, so the kernel may make one to show where a dangling link leads.
  const port = opened ?? createFile(path, MAP_MODE, watch);
  const entry = entryOf(port, watch);
  closePort(port, "closeInput");
  return { entry, temporary, taken: true };
}

export function writeMap(
  { entry, temporary, taken }: MapPlace,
  map: RescueMap,
  samples: readonly Sample[],
  standing: Standing,
  watch: Patience,
): MapPlace {
  fill(createTemporary(temporary, entry, MAP_MODE, watch), formatMapfile(map, samples, standing), watch);
  putInPlace(temporary, entry, taken, watch);
  return { entry, temporary, taken: true };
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
