component gpsnap_axis "A linear motor with cogging, simulated one servo period at a time";
description """12 kg with viscous drag, a current loop, and a mode that the encoder sees more or less of along the travel.
It advances by the nominal period at each call, however late the call comes. The figures are invented.""";

pin in float force "N";
pin in bit released "While it is false, a brake stops the axis";
pin out float position "mm, in counts of 50 nm, from where it started until it has passed the index";
pin io bit index-enable "Set it, and the position is 0 at the next index pulse, 30 mm below the start";

variable double x = 0.03;
variable double origin = 0.03;
variable double v = 0.0;
variable double q = 0.0;
variable double q_rate = 0.0;
variable double applied = 0.0;

function _ fp;
license "MIT";
;;
#include <rtapi_math.h>

FUNCTION(_)
{
    static const double amplitude[] = { 4.0, 1.5, 0.5 }, phase[] = { 0.4, 2.0, -1.1 };
    const double mass = 12.0, viscous = 15.0, braking = 2e4, lag = 1.5e-4, pitch = 0.024, damping = 0.04;
    const double omega = 2 * M_PI * 140;
    const int parts = 20;
    const double h = fperiod / parts, follows = 1 - exp(-h / lag);

    for (int part = 0; part < parts; ++part) {
        x += v * h / 2;
        q += q_rate * h / 2;
        const double before = applied;
        applied += follows * (force - applied);
        double net = (before + applied) / 2 - (released ? viscous : braking) * v;
        for (int n = 0; n < 3; ++n) {
            net -= amplitude[n] * (1 + 0.15 * sin(7 * x + n)) * sin(2 * M_PI * (n + 1) * x / pitch + phase[n]);
        }
        v += h * net / mass;
        q_rate += h * (net / mass - omega * omega * q - 2 * damping * omega * q_rate);
        x += v * h / 2;
        q += q_rate * h / 2;
    }
    if (index_enable && x <= 0.0) {
        origin = 0.0;
        index_enable = 0;
    }
    position = 5e-5 * floor((x - origin + 0.7 * cos(7 * x) * q) / 5e-8 + 0.5);
}
