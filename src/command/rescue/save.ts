/** Keeps the map on disk true: it is replaced whole, and only after the data that it vouches for is synced. */
import { now } from "../../base/units.ts";
import type { OpenFile } from "../../endpoint/file.ts";
import { closeFile, syncOutput } from "../../endpoint/finish.ts";
import {
  createFile,
  createTemporary,
  type Entry,
  entryAt,
  entryOf,
  occupantOf,
  putInPlace,
  writeWhole,
} from "../../endpoint/replace.ts";
import { NEVER_INTERRUPTED, type Signals } from "../../reporting.ts";
import type { Sampler } from "./identity.ts";
import type { RescueMap } from "./map.ts";
import { formatMapfile, type Sample, type StatusLine } from "./mapfile.ts";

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
export function placeMap(
  path: string,
  opened: OpenFile | undefined,
  temporary: string,
  signals: Signals,
): MapPlace {
  const named = opened ? undefined : entryAt(path, signals);
  if (named && !occupantOf(named)) return { entry: named, temporary, taken: false };
  // An empty file is as good as no map, so the kernel may make one to show where a dangling link leads.
  const file = opened ?? createFile(path, MAP_MODE, signals);
  const entry = entryOf(file, signals);
  closeFile(file, "closeInput");
  return { entry, temporary, taken: true };
}

export function writeMap(
  { entry, temporary, taken }: MapPlace,
  map: RescueMap,
  samples: readonly Sample[],
  statusLine: StatusLine,
  signals: Signals,
): MapPlace {
  writeWhole(
    createTemporary(temporary, entry, MAP_MODE, signals),
    formatMapfile(map, samples, statusLine),
    signals,
  );
  putInPlace(temporary, entry, taken, signals);
  return { entry, temporary, taken: true };
}

export class MapSaver {
  private due: number = now() + INTERVAL_MS;
  /** The kernel reports a failed writeback once. A later sync would succeed without the data being there. */
  private imageLost = false;

  constructor(
    private readonly place: MapPlace,
    private readonly map: RescueMap,
    private readonly image: OpenFile,
    private readonly sampler: Sampler,
  ) {}

  isDue(): boolean {
    return now() >= this.due;
  }

  /** False if the image can no longer be vouched for. A signal never cuts a save short. */
  save(statusLine: StatusLine): boolean {
    if (this.imageLost) return false;
    this.imageLost = true;
    syncOutput(this.image, "durable", NEVER_INTERRUPTED);
    this.imageLost = false;
    const started = now();
    writeMap(this.place, this.map, this.sampler.samples(), statusLine, NEVER_INTERRUPTED);
    this.due = now() + Math.max(INTERVAL_MS, WORK_PER_SAVE * (now() - started));
    return true;
  }
}
