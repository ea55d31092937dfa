// What the page and the server tell each other. `painter.py` has the other side.

type Point = [x: number, y: number];
/** Part of an image, as a grid of cells of `step` x `step` pixels. */
type Grid = { top: number; left: number; rows: number; columns: number; step: number };
type Tool = "brush" | "eraser" | "polygon" | "object" | "hand";
type Overlay = "fill" | "outlines" | "doubts";
type JobKind = "save" | "train" | "apply" | "measure" | "sample";
type Step = "paint" | "ask" | "verify";
type StepScreen = "quiz" | "drawing" | "figures";

/** Its runs are of cells outside and inside, in turn. */
type Region = { window: Grid; runs: number[] };
/** What the user has said of an object. `Clicks` in `outlining.py` has more. */
type Prompt = {
  inside: Point[];
  outside: Point[];
  box?: [Point, Point];
  size?: number;
  usual?: number;
  before?: Prompt;
};
/** `sizes` are the areas of all alternatives, the smallest first. It may go on in a `wider` view. */
type Outline = Region & { size: number; sizes: number[]; wider?: Grid | null };
type Drawing =
  | { kind: "brush"; value: number; width: number; points: Point[] }
  | { kind: "polygon"; value: number; points: Point[]; replaces?: string }
  | ({ kind: "object"; value: number; aims: Point[]; view?: Grid; replaces?: string } & Region);
type Edit =
  | Drawing
  | { kind: "remove"; point: Point }
  | { kind: "undo" | "redo" | "clear" }
  | {
      kind: "answer";
      place: Omit<Question, "image" | "key">;
      answer: number | null;
      offered: number[];
    }
  | { kind: "accept"; revision: number; values: number[] };
type Unsaved = {
  image: number;
  key: string;
  edit: Edit & { id: string; time: number; kept?: boolean };
};
type Saved = {
  state: State;
  refusals: string[];
  notices: string[];
  can_undo: boolean;
  can_redo: boolean;
  objects: number;
};

type NamedClass = { value: number; name: string; colour: string };
type PaintClass = NamedClass & {
  offset: number;
  painted: boolean;
  background: boolean;
  unlearned: boolean;
  answers: number;
};
/** How a class is shown. */
type Look = { opacity: number; isHidden: boolean };
/** How a channel is shown. `black` is a share of its range. */
type Channel = { colour: string; shown: boolean; black: number; gain: number };
type Suggestion = { image: number; row: number; column: number };
type Job = {
  kind: JobKind;
  number: number;
  stage: string;
  done?: number;
  total?: number | null;
  outcome?: "done" | "cancelled" | "failed";
  message?: string;
};
type State = {
  revision: number;
  classes: PaintClass[];
  deleted: NamedClass[];
  changed: number[];
  labelled: number[];
  accepted: number[];
  tests: number[];
  answered: number[];
  answers: number;
  sample: Sample | null;
  source: "quick" | "trained";
  trained: string | null;
  has_model: boolean;
  has_outlines: boolean;
  is_starting: boolean;
  is_busy: boolean;
  learned: number;
  recalling: number;
  importing: number;
  downloads: string[];
  splits: boolean;
  suggestions: Suggestion[];
  download: { done: number; total: number } | null;
  job: Job | null;
  notes: string[];
};
type Opening = {
  id: string;
  folder: string;
  can_apply: boolean;
  titles: string[];
  stacks: { first: number; axes: string; sizes: number[] }[];
  state: State;
};
/** Of a stack. One step along it is `stride` images further. */
type Axis = { name: string; size: number; stride: number };

/** With a `check`, it is a look at a sample's point. */
type Question = Suggestion & {
  key: string;
  check?: { sample: number; point: number; look: number };
};
/** The photos of a question's pixel, the widest first. */
type View = {
  width: number;
  height: number;
  windows: Grid[];
  photos: ImageBitmap[];
  channels: Channel[];
  fault?: string;
};
/** `before` is the answer that is being corrected. */
type Card = { question: Question; view?: View; before?: number; value?: number | null };
type Interval = [value: number | null, low: number, high: number];
type Sample = {
  number: number;
  /** Of all the painter's samples. */
  numbers: number[];
  form: { count: number; groups: string | null; field: string; pixel_size: string | null };
  /** The classes' values, in the order of their keys. */
  keyed: number[];
  given: number;
  drawn: number;
  /** Points that need a look. */
  left: number;
  asks_again: boolean;
  points: number;
  accuracy: Interval | null;
  /** Unknown until the model has all its labels again. */
  standing: "same" | "calibrated" | "adjusted" | "earlier" | null;
  is_of_others: boolean;
};
/** The whole folder, or a group. */
type Part = Record<"share" | "area" | "precision" | "recall", Interval[]> & {
  name: string;
  points: number;
  counted: number[];
  accuracy: Interval;
  cannot_tell: Interval;
};
type Figures = {
  classes: NamedClass[];
  quantity: string;
  unit: string;
  parts: Part[];
  difference: Interval[];
  more: (number | null)[];
  newcomers: string[];
  unconfirmed: boolean;
  lost: number;
  methods: string;
};

type Bytes = Uint8Array<ArrayBuffer>;
type Fault = { kind: "refused" | "disk" | "internal" | "offline"; message: string };
type Reply = { result?: unknown; error?: Fault; buffers: Bytes[] };
type Transport = {
  /** Never rejects: a lost connection is a reply with an error. */
  send(method: string, values: object): Promise<Reply>;
  /** What to do about a server that does not answer. */
  advice: string;
  pollMilliseconds: number;
  /** The address of the report, if pages are served. */
  report?: string;
};
type ShowDialog = (title: string, ...content: Node[]) => void;

/** One window on the open image, with what has arrived of it. */
type Layer = {
  window: Grid;
  photo: ImageBitmap;
  /** What the photo was asked for with. After a step through a stack, it stays until the next. */
  image: number;
  channels: Channel[];
  strokes?: Bytes;
  objects?: Bytes;
  labels?: Bytes;
  doubts?: Bytes;
  /** The strokes of the slices before and after. */
  neighbours?: Bytes[];
  /** The revisions that the strokes, the neighbours and the labels are of. */
  read: number;
  peeked: number;
  predicted: number;
};
type Sheet = {
  image: number;
  /** Empty after a step through a stack, until the user rests on the slice. */
  key: string;
  width: number;
  height: number;
  /** As they are shown unless the user changes them, and the stored values of black and white. */
  channels: Channel[];
  ranges: [number, number][];
  band_names: string[];
  /** A share of the image. */
  no_data: number;
  is_window: boolean;
  layers: Layer[];
};

/** The part of anywidget's model that is used. */
type WidgetModel = {
  get(name: "_files"): Record<string, string>;
  send(content: object): void;
  on(event: string, listener: WidgetListener): void;
  off(event: string, listener: WidgetListener): void;
};
type WidgetListener = (message: { reply?: string; heard?: string }, buffers: DataView[]) => void;
