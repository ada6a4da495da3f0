// dmacal's controller: an AVR Arduino (Uno, Nano, Mega) that drives a chain of 74HC595 shift registers.
// docs/instruments.md has the wiring and the protocol.

#include <Arduino.h>
#include <util/crc16.h>
#include <util/delay.h>

const uint8_t PIN_SER = 8;
const uint8_t PIN_SRCLK = 9;
const uint8_t PIN_RCLK = 10;
const uint8_t PIN_OE = 11;    // active low; a resistor must pull it up while the Arduino starts
const uint8_t PIN_BACK = 12;  // from the last register's QH'; optional

const uint32_t BAUD = 115200;
const double HALF_CLOCK_US = 1.0;  // raise it for long or poor wires
const uint16_t MAX_REGISTERS = 1024;
const uint8_t MARKER = 0xA6;  // has both levels, and differs from itself when shifted

// The parts of a command. Types come first, since the Arduino IDE declares every function ahead of the first.
enum Part : uint8_t { OUTSIDE, SEQUENCE, LETTER, BYTES, CHECKSUM, BROKEN };

// ---- The chain. Port registers, since digitalWrite would take four times as long. ----

struct Pin {
  volatile uint8_t *port;
  uint8_t mask;
  void write(bool level) const {
    if (level) *port |= mask; else *port &= ~mask;
  }
  bool read() const { return *port & mask; }
};

Pin ser, srclk, rclk, back;

Pin outputPin(uint8_t pin, uint8_t level) {
  digitalWrite(pin, level);  // first, or the pin would be low for a moment
  pinMode(pin, OUTPUT);
  return Pin{portOutputRegister(digitalPinToPort(pin)), digitalPinToBitMask(pin)};
}

void pulse(const Pin &clock) {
  _delay_us(HALF_CLOCK_US);
  clock.write(true);
  _delay_us(HALF_CLOCK_US);
  clock.write(false);
}

// Shifts one bit in, and returns the one that it pushes out.
bool shiftBit(bool bit) {
  bool out = back.read();
  ser.write(bit);
  pulse(srclk);
  return out;
}

uint8_t shiftByte(uint8_t value) {
  uint8_t out = 0;
  for (uint8_t mask = 0x80; mask; mask >>= 1) out = out << 1 | shiftBit(value & mask);
  return out;
}

// The clocks that a lone 1 takes to come out; 0 if the line is stuck.
uint16_t countStages() {
  for (uint16_t i = 0; i < MAX_REGISTERS; i++) shiftByte(0);
  if (shiftBit(true)) return 0;
  for (uint16_t stages = 1; stages <= 8 * MAX_REGISTERS; stages++)
    if (shiftBit(false)) return stages;
  return 0;
}

// With `check`, the pattern goes in twice, and the first must come out as the second goes in. The marker ahead of it
// shows a stuck line or a wrong length even when the pattern is all 0.
bool shiftPattern(const uint8_t *bytes, uint16_t count, bool check) {
  uint8_t out = 0;
  if (check) shiftByte(MARKER);
  for (uint16_t i = 0; i < count; i++) out = shiftByte(bytes[i]);
  if (!check) return true;
  bool sound = out == MARKER;
  for (uint16_t i = 0; i < count; i++) sound &= shiftByte(bytes[i]) == bytes[i];
  return sound;
}

// The CRC of what the shift stages hold. Each bit goes back in as it comes out, so they end as they were.
uint16_t circulate(uint16_t count) {
  uint16_t crc = 0xFFFF;
  for (uint16_t i = 0; i < count; i++) {
    uint8_t value = 0;
    for (uint8_t bit = 0; bit < 8; bit++) value = value << 1 | shiftBit(back.read());
    crc = _crc_xmodem_update(crc, value);
  }
  return crc;
}

// ---- Replies: @, sequence number, text, *, CRC. ----

uint16_t replyCrc;

void put(char c) {
  replyCrc = _crc_xmodem_update(replyCrc, c);
  Serial.write(c);
}

void putText(const char *text) {
  while (*text) put(*text++);
}

void putHex(uint16_t value) {
  for (int8_t shift = 12; shift >= 0; shift -= 4) put("0123456789ABCDEF"[value >> shift & 15]);
}

void beginReply(uint16_t sequence, const char *text) {
  Serial.write('@');
  replyCrc = 0xFFFF;
  putHex(sequence);
  putText(text);
}

void endReply() {
  uint16_t crc = replyCrc;
  Serial.write('*');
  putHex(crc);
  Serial.write('\n');
}

// ---- Commands: $, sequence number, letter, bytes in hex, *, CRC. ----
// They are decoded as they arrive, far faster than the line can bring them, and nothing else is done until the line
// ends. So a command may be much longer than the 63 bytes that the receive buffer holds.

struct {
  Part part;
  char letter;
  uint16_t sequence, digits, count, crc, claimedCrc;
} frame;

uint8_t pattern[MAX_REGISTERS];

struct {
  bool checked;
  uint16_t sequence, count, crc;  // count is 0 until the first pattern
} latched;

void latch(bool check) {
  if (frame.count == 0 || frame.count > MAX_REGISTERS) return beginReply(frame.sequence, "ELENGTH");
  if (!shiftPattern(pattern, frame.count, check)) return beginReply(frame.sequence, "ECHAIN");
  pulse(rclk);
  digitalWrite(PIN_OE, LOW);
  latched = {check, frame.sequence, frame.count, 0xFFFF};
  for (uint16_t i = 0; i < frame.count; i++) latched.crc = _crc_xmodem_update(latched.crc, pattern[i]);
  beginReply(frame.sequence, "K");
  putHex(latched.sequence);
  putHex(latched.crc);
}

void carryOut() {
  char digits[6];
  switch (frame.letter) {
    case 'I':
      beginReply(frame.sequence, "Kdmacal-595,1,");
      return putText(utoa(MAX_REGISTERS, digits, 10));
    case 'L':
      beginReply(frame.sequence, "K");
      return putHex(countStages());
    case 'S':
    case 'V':
      return latch(frame.letter == 'V');
    case 'Q':
      if (latched.count == 0) return beginReply(frame.sequence, "KOFF");
      beginReply(frame.sequence, "K");
      putHex(latched.sequence);
      return putHex(latched.checked ? circulate(latched.count) : latched.crc);
    default:
      return beginReply(frame.sequence, "ECOMMAND");
  }
}

// Takes in one character of a frame, and returns the part that the next belongs to.
Part advance(char c) {
  if (frame.part == BYTES && c == '*') {
    bool whole = frame.digits == 0;
    frame.digits = 0;
    return whole ? CHECKSUM : BROKEN;
  }
  if (frame.part != CHECKSUM) frame.crc = _crc_xmodem_update(frame.crc, c);
  if (frame.part == LETTER) {
    frame.letter = c;
    frame.digits = 0;
    return BYTES;
  }
  int8_t digit = c >= '0' && c <= '9' ? c - '0' : c >= 'A' && c <= 'F' ? c - 'A' + 10 : -1;
  if (digit < 0) return BROKEN;
  frame.digits++;
  switch (frame.part) {
    case SEQUENCE:
      frame.sequence = frame.sequence << 4 | digit;
      return frame.digits == 4 ? LETTER : SEQUENCE;
    case BYTES:
      if (frame.count < MAX_REGISTERS) pattern[frame.count] = pattern[frame.count] << 4 | digit;
      if (frame.digits == 2) {
        frame.digits = 0;
        if (frame.count <= MAX_REGISTERS) frame.count++;
      }
      return BYTES;
    case CHECKSUM:
      frame.claimedCrc = frame.claimedCrc << 4 | digit;
      return frame.digits <= 4 ? CHECKSUM : BROKEN;
    default:
      return BROKEN;
  }
}

void receive(char c) {
  if (c == '$') {
    frame = {SEQUENCE, 0, 0, 0, 0, 0xFFFF, 0};
  } else if (frame.part == OUTSIDE) {
    return;
  } else if (c != '\n' && c != '\r') {
    frame.part = advance(c);
  } else {
    if (frame.part == CHECKSUM && frame.digits == 4 && frame.claimedCrc == frame.crc) carryOut();
    else beginReply(0, "EFRAME");
    endReply();
    frame.part = OUTSIDE;
  }
}

void setup() {
  outputPin(PIN_OE, HIGH);  // the registers power up holding anything, so the outputs stay off until a latch
  ser = outputPin(PIN_SER, LOW);
  srclk = outputPin(PIN_SRCLK, LOW);
  rclk = outputPin(PIN_RCLK, LOW);
  pinMode(PIN_BACK, INPUT_PULLUP);
  back = Pin{portInputRegister(digitalPinToPort(PIN_BACK)), digitalPinToBitMask(PIN_BACK)};
  Serial.begin(BAUD);
  beginReply(0, "B");
  endReply();
}

void loop() {
  while (Serial.available()) receive(Serial.read());
}
