// Records the built package in the folder given, by default this checkout, as the released one.
import { resolve } from 'node:path';
import { readSurface, writeRecord } from './surface.mjs';

writeRecord(readSurface(resolve(process.argv[2] ?? `${import.meta.dirname}/../..`)));
